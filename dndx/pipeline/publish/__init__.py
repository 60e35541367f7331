"""A store as a public data set."""

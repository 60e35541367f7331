"""Where graphs run: starting or joining a cluster, and feeding it jobs."""

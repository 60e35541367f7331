"""The simulator's routines on plain arrays."""

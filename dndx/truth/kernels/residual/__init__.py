"""What the residual shows: illumination (Eq. 11), changes and bad pixels."""

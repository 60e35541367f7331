"""Measures of what the method assumes: a linear sensor, and one lens setting for both frames."""

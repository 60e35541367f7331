"""Judging denoisers: crops, the three spaces, metrics and tables."""

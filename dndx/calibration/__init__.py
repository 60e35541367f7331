"""Noise calibration, as lazy stages."""

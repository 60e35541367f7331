"""Noise calibration and the Tobit regression, as lazy stages."""

"""Shoots with a known answer."""

"""Alignment of a reference with a noisy frame."""

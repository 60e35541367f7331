"""What the built-in denoisers share."""

"""Training of the denoisers that have weights: EPLL, FoE, MLP and TNRD."""

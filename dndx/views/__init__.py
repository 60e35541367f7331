"""Plots of a store's datasets. Each takes `ax`, or makes a new figure, and returns the axes."""

import lazy_loader

# Lazy, so that a worker that only reduces pixels does not load all of matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

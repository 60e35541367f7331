"""Users' xarray objects as the arguments and results of graphs."""

"""The equations, on NumPy arrays. Nothing here imports dask or xarray."""

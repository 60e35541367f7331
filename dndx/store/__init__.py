"""The Zarr store: one schema, one reader, one writer."""

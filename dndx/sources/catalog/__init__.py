"""Catalogs: lists of frames in CSV or YAML, with what their files do not say."""

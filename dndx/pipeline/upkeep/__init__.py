"""Describing, checking and trimming a store."""

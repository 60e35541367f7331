"""Stages, store and cluster together: what to compute, and what is already done."""

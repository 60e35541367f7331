"""Scoring denoisers on a store, and exchanging pairs and results with other tools."""

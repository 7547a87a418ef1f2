"""Factors, the batch and incremental solver, and false-closure rejection."""

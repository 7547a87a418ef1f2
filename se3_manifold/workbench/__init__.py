"""Replay, audit, calibration, simulation and the report."""

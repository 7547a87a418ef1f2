"""Finds a solver's false closures. Start at rejection.py; docs/false-closures.md explains the method."""

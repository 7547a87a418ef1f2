"""Ties the graph to places that are known beforehand: surveyed landmarks, and what `map_file` holds."""

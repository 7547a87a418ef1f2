"""Who is wrong when sources keep disagreeing. Start at `arbiter.py`, or for two odometries at `cross_check.py`."""

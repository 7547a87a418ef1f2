"""Many robots on one map: the pages that they exchange, and the union of what those say."""

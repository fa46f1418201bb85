"""The joint solve: the projection onto several blocks at once."""

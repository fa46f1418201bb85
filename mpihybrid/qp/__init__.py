"""Verified projection onto a polyhedron, in flattened coordinates."""

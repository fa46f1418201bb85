"""The closed convex sets C."""

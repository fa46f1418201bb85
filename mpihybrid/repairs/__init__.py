"""Repairs of a user's table: the nearest that is a metric, or a correlation matrix."""

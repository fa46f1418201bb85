"""Repairs of a user's table: the nearest that is a metric, a correlation matrix or a covariance matrix."""

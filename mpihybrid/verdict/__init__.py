"""Tests what the solvers propose against the members themselves."""

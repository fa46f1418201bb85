"""Joins files to runs: solve, resume, load and check."""

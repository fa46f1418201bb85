"""Solvers for one member's own problem: resolvents and look-ahead. Each works on many members at once, row by row."""

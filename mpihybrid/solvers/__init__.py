"""The solvers that propose. They know sets and blocks, but no family, rank or method."""

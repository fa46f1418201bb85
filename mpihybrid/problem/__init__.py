"""The statement of a problem, and its families with their inner solvers."""

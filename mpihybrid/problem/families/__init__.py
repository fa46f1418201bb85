"""Families of members. They know nothing of MPI or of methods."""

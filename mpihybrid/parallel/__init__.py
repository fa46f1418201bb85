"""A problem laid out over the ranks, its sweeps, and every MPI call."""

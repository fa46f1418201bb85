"""The one loop that runs every method: its settings, its outer set, its verdict and its result."""

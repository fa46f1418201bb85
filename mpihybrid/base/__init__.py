"""Arrays, spaces, errors and compiled loops, which every layer uses."""

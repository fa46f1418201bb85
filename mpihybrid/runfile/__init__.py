"""The HDF5 run file, which is also the checkpoint."""

FORMAT_VERSION = 3
PHASES = ("sweep", "waiting", "projection", "writing")

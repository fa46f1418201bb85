"""The HDF5 run file, which is also the checkpoint."""

FORMAT_VERSION = 2
PHASES = ("sweep", "waiting", "projection", "writing")

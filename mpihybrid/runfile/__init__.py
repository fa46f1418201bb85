"""The HDF5 run file, which is also the checkpoint."""

FORMAT_VERSION = 4
PHASES = ("sweep", "waiting", "projection", "writing")

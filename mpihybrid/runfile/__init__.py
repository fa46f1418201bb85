"""The HDF5 run file, which is also the checkpoint. docs/run-file.md gives its layout."""

FORMAT_VERSION = 1
PHASES = ("sweep", "waiting", "projection", "writing")

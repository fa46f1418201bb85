"""Opens HDF5 files for reading."""

import os
from typing import Any


def open_to_read(path: str | os.PathLike[str]) -> Any:
    """Without a lock, which many cluster file systems lack, unless this process has the file open with one."""
    import h5py

    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking flag" not in str(error) and "locks" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")

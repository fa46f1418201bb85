"""Arrays in HDF5 files, which MATLAB's are too from version 7.3 on."""

from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import require_memory
from ..base.errors import InputError, suggest
from ..base.hdf5 import open_to_read, require_filters
from .binary import Lazy, checked_sparse, choose, read_old_mat
from .links import follow, require_sources


class _LazyDataset(Lazy):
    def __init__(self, path: Path, name: str, dataset: Any, transposed: bool) -> None:
        """`name` is the one in this file. Beyond a link, the dataset's own is that in another."""
        super().__init__(path, dataset.shape[::-1] if transposed else dataset.shape, dataset.dtype)
        self._name, self._transposed = name, transposed
        # netCDF, which xarray writes, may pack the numbers and mark gaps.
        attribute = {
            key: np.ravel(dataset.attrs[key])
            for key in ("scale_factor", "add_offset", "_FillValue", "missing_value")
            if key in dataset.attrs
        }
        self._scale = attribute.pop("scale_factor", [1])[0]
        self._offset = attribute.pop("add_offset", [0])[0]
        self._gaps = [mark for marks in attribute.values() for mark in marks if mark == mark]

    def _read(self, rows: Any) -> Any:
        with open_to_read(self.path) as file:
            require_filters(dataset := file[self._name])  # again, since a pickle may have gone to another process
            values = (
                np.transpose(dataset[()] if rows == () else dataset[..., rows]) if self._transposed else dataset[rows]
            )
        if self._gaps or (self._scale, self._offset) != (1, 0):
            return np.where(np.isin(values, self._gaps), np.nan, np.asarray(values, float) * self._scale + self._offset)
        return values


def read_mat(path: Path, name: str) -> Any:
    import h5py

    return read_hdf5(path, name, matlab=True) if h5py.is_hdf5(path) else read_old_mat(path, name)


def read_hdf5(path: Path, name: str, matlab: bool = False) -> Any:
    """MATLAB stores its arrays transposed."""
    import h5py

    with open_to_read(path) as file:
        names = [key for key in file if not key.startswith("#")] if matlab else _dataset_names(file)
        name = (
            name if name and (follow(file, name) is not None or name in file) else choose(path, name.lstrip("/"), names)
        )
        if (item := follow(file, name)) is None:
            raise InputError(
                f"{path}:{name} is a link to something that is not there. Copy the file that it names too."
            )
        if "MATLAB_sparse" in item.attrs:
            return _matlab_sparse(path, item)
        if (
            not isinstance(item, h5py.Dataset)
            or item.shape is None
            or item.attrs.get("MATLAB_class") in (b"char", "char")
        ):
            raise InputError(f"{path}:{name} is not an array of numbers. {suggest(name, names)}")
        if item.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        require_sources(f"{path}:{name}", item)
        return _LazyDataset(path, name, item, transposed=matlab)


def _dataset_names(file: Any) -> list[str]:
    """With the links to other files at the top, which a visit leaves out."""
    import h5py

    names = [key for key in file if isinstance(file.get(key, getlink=True), h5py.ExternalLink)]
    file.visititems(lambda key, item: names.append(key) if isinstance(item, h5py.Dataset) else None)
    return names


def _matlab_sparse(path: Path, group: Any) -> Any:
    from scipy.sparse import csc_array

    require_memory(str(path), sum(part.size for part in group.values()))
    for part in group.values():
        require_filters(part)
    starts = group["jc"][()].astype(np.int64)
    entries, rows = (group[key][()] if key in group else np.empty(0) for key in ("data", "ir"))
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return checked_sparse(path, csc_array((entries, rows.astype(np.int64), starts), shape=shape))

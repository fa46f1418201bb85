"""Holds the BLAS libraries to one thread during a run, unless the user has chosen a number."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from ..base.choices import one_thread_each

_BRING_A_BLAS = ("scipy.linalg", "scipy.special")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A library that loads during the run reads the variables, and afterwards gets as many threads as the others."""
    if not (variables := one_thread_each()):
        yield
        return
    pools = _loaded_pools()
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        with pools.limit(limits=1):
            yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
        if (now := _loaded_pools()) is not pools:
            known = {library.filepath: library.num_threads for library in pools.lib_controllers}
            for library in now.lib_controllers:
                if library.filepath not in known:
                    library.set_num_threads(max(known.values(), default=os.cpu_count() or 1))


def _loaded_pools() -> Any:
    return _pools(tuple(name in sys.modules for name in _BRING_A_BLAS))


@cache
def _pools(_: tuple[bool, ...]) -> Any:
    """Looking for libraries takes milliseconds, so it is done again only when SciPy may have brought its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()

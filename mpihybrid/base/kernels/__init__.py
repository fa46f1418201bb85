"""Loops compiled by Numba. Import a kernel's module only where it is used: Numba takes half a second to load."""

import zlib
from collections.abc import Callable
from functools import cache
from typing import Any


def compiled(signature: Any, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile for one signature, through the disk cache where that works.

    With one signature a kernel, and files for each kind of processor, ranks that race to fill the cache all write the
    same thing.
    """
    import numba

    def compile_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
        function.__qualname__ += _processor()  # Numba names its files after it
        try:
            return numba.njit(signature, cache=True, error_model="numpy", **options)(function)
        except Exception:  # nowhere to write, or a damaged cache; a fault in the kernel itself comes up again
            return numba.njit(signature, error_model="numpy", **options)(function)

    return compile_kernel


@cache
def _processor() -> str:
    from llvmlite import binding
    from numba import config

    kind = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), config.CPU_NAME, config.CPU_FEATURES
    return f"_{zlib.crc32(repr(kind).encode()):08x}"

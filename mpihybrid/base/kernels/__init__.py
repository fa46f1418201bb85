"""Loops compiled by Numba. Import a kernel's module only where it is used: Numba takes half a second to load."""

from collections.abc import Callable
from typing import Any


def compiled(signature: str, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile for one signature, through the disk cache where that works.

    One signature a kernel means that ranks which race to fill the cache all write the same thing.
    """
    import numba

    def compile_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return numba.njit(signature, cache=True, error_model="numpy", **options)(function)
        except Exception:  # nowhere to write, or a damaged cache; a fault in the kernel itself comes up again
            return numba.njit(signature, error_model="numpy", **options)(function)

    return compile_kernel

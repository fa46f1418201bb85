"""Names and defaults that the command line needs before NumPy is loaded."""

import os

METHOD_NAMES = ("accelerated", "hybrid", "nakajo-takahashi", "duan", "anh-hieu")
STOP_RULES = ("residual", "step", "error")
DEFAULT_MAX_ITER = 100_000
EXIT_CODES = {
    "converged": 0,
    "compromise": 0,
    "max-iter": 3,
    "max-time": 3,
    "stalled": 3,
    "infeasible": 4,
    "interrupted": 75,
}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def one_thread_each() -> dict[str, str]:
    """The variables that hold the BLAS libraries to one thread, or none if the user has chosen a number."""
    has_chosen = any(os.environ.get(name, "").strip() for name in THREAD_VARIABLES)
    return {} if has_chosen else dict.fromkeys(THREAD_VARIABLES, "1")

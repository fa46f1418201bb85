"""Names and defaults that the command line needs before NumPy is loaded."""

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

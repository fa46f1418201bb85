"""Which operating systems the package runs on."""

import signal
import sys


def why_unsupported() -> str | None:
    if sys.platform != "win32" and hasattr(signal, "SIGUSR1"):
        return None
    return (
        "Windows is not supported, nor is any other system without POSIX signals and file locks. "
        "Use Linux, which on Windows you can install with WSL."
    )

"""Says why a library could not read a file. Only what nothing else explains is called damage."""

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..base.errors import Halted, InputError


@contextmanager
def explained(path: Path, is_recognized: bool = False) -> Iterator[None]:
    """`is_recognized` says that the file's head has been read, so that its type is not in doubt."""
    try:
        yield
    except (InputError, Halted):
        raise
    except Exception as error:  # each library has its own, and none lists them
        damage = f"{path} is damaged, or is not a {path.suffix} file ({error}). Write it again."
        if is_recognized:
            damage = f"data in {path} are damaged ({error}). Write the file again."
        reason = _other_than_damage(error)
        raise InputError(f"{path} cannot be read: {reason}" if reason else damage) from None


def _other_than_damage(error: Exception) -> str | None:
    if isinstance(error, MemoryError):
        return "there is not enough memory. Check the sizes that it states, or free some memory."
    if isinstance(error, ImportError):
        return f"a library that it needs is not installed properly ({error}). Install that again."
    if isinstance(error, NotImplementedError):
        return f"it uses a feature that its reader lacks ({error}). Save it with the usual options."
    if isinstance(error, RuntimeError) and "password" in str(error):
        return "it is protected by a password. Save a copy without one."
    # A damaged offset makes a seek fail with EINVAL, so that one says nothing of the system.
    if isinstance(error, OSError) and error.errno and error.errno != errno.EINVAL:
        return f"{os.strerror(error.errno)}. The system reports that, so check the file's place and try again."
    return None


@contextmanager
def warnings_noted(path: Path, notes: list[str]) -> Iterator[None]:
    """A library's warnings become notes, so that a filter which makes them errors does not stop the reading."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")  # deprecations concern the code, and not the file
        for category in UserWarning, RuntimeWarning:
            warnings.simplefilter("always", category)
        yield
    for warning in caught:
        if (note := f"{path}: {' '.join(str(warning.message).split())}") not in notes:
            notes.append(note)

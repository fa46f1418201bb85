"""Problem files in Python."""

import itertools
import sys
import types
from pathlib import Path

from ..base.errors import InputError, describe
from ..problem.statement import Problem
from ..tables.decoding import read_text
from .sources import Sources

_numbers = itertools.count()


def read_script(path: Path, sources: Sources) -> Problem:
    """Run the file, which must define `problem`. It may import modules that lie beside it."""
    text, folder = read_text(path), path.resolve().parent
    module = types.ModuleType(f"_mpihybrid_problem_{next(_numbers)}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module  # dataclasses and Numba look their module up there
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        exec(compile(text, str(path), "exec"), vars(module))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} raised {describe(error)} while it was loaded. Correct it.") from error
    problem = vars(module).get("problem")
    if not isinstance(problem, Problem):
        found = "is not defined" if problem is None else f"is a {type(problem).__name__}"
        raise InputError(f"{path}: problem {found}. Add a line `problem = mpihybrid.Problem(…)`.")
    neighbours = (getattr(other, "__dict__", {}).get("__file__") for other in list(sys.modules.values()))
    main = getattr(sys.modules.get("__main__"), "__file__", None)
    sources.files += sorted(
        {f for f in neighbours if f and f not in (module.__file__, main) and Path(f).parent == folder}
    )
    sources.files += problem.origin.files
    return problem

"""The commands and their options. It imports nothing heavy, so that --help is instant."""

import argparse
import re
from typing import Any, NoReturn

from .. import __version__
from ..base.choices import DEFAULT_MAX_ITER, METHOD_NAMES, STOP_RULES
from ..base.errors import InputError, suggest

COMPARE_SECONDS = 20
_EPILOG = (
    "Run it as `mpiexec -n K python -m mpihybrid …`. With no arguments it is `solve paper`. Exit codes: 0 converged or "
    "compromise, 1 failed, 2 bad input, 3 not converged (or, for check, contradicted), 4 infeasible, 75 interrupted. "
    "Windows is not supported, except through WSL."
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation would break when a similar flag is added
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse would take -1e-3 for a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parse(arguments: list[str]) -> argparse.Namespace:
    description = "Finds the point nearest to x0 that solves many equilibrium and fixed-point problems at once."
    parser = _Parser(prog="mpihybrid", description=description, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"mpihybrid {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_options in _COMMANDS.items():
        add_options(commands.add_parser(name, help=add_options.__doc__, description=add_options.__doc__))
    if arguments and arguments[0] not in _COMMANDS and not arguments[0].startswith("-"):
        advice = f"Did you mean `solve {arguments[0]}`?" if "." in arguments[0] else suggest(arguments[0], _COMMANDS)
        raise InputError(f"{arguments[0]} is not a command. {advice}")
    options, unknown = parser.parse_known_args(arguments or ["solve", "paper"])
    if unknown:
        advice = _advice(unknown[0], options, commands.choices)
        raise InputError(f"{unknown[0]} is not an option of {options.command}. {advice}")
    return options


def _advice(word: str, options: argparse.Namespace, commands: dict[str, _Parser]) -> str:
    def flags(command: str) -> list[str]:
        return re.findall(r"--[\w-]+", commands[command].format_usage())

    if options.command == "resume" and word.partition("=")[0] in flags("solve"):
        return "A run keeps what it was started with. Leave it out, or start a new one with solve."
    if "problem" in options and not word.startswith("-"):
        return f"A table to repair or a setting follows --set, as in --set {word if '=' in word else f'table={word}'}."
    return suggest(word, flags(options.command))


def _solve(parser: argparse.ArgumentParser) -> None:
    """Solve a built-in example, or a problem file."""
    _problem(parser)
    parser.add_argument("--method", choices=METHOD_NAMES, help="accelerated by default; hybrid is the paper's own")
    _stopping(parser)
    _controls(parser)
    parser.add_argument("--output", metavar="RUN.h5", help="the run file, in HDF5; by default a free name is chosen")
    _saving(parser, can_thin=True)


def _resume(parser: argparse.ArgumentParser) -> None:
    """Carry a run on, on any number of ranks. Options that are left out stay as they were."""
    parser.add_argument("run", metavar="RUN.h5")
    _stopping(parser)
    _saving(parser, can_thin=False)


def _check(parser: argparse.ArgumentParser) -> None:
    """Test the theorem's assumptions on sampled pairs of points."""
    _problem(parser)
    parser.add_argument("--r", type=float, help="the r at which to test resolvents")
    parser.add_argument("--samples", type=int, help="starting pairs for each member (50, or fewer on large problems)")
    parser.add_argument("--seed", type=int, default=0, help="of the samples (0)")
    _reporting(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    """Run every method that applies, and tabulate them."""
    _problem(parser)
    parser.epilog = f"Without --max-iter or --max-time, each method gets {COMPARE_SECONDS} seconds."
    parser.add_argument("--method", choices=METHOD_NAMES, action="append", help="run only these; may be repeated")
    _stopping(parser)
    _controls(parser)
    parser.add_argument("--output", metavar="RUN.h5", help="keep the run files, as RUN-METHOD.h5")
    parser.add_argument("--csv", metavar="FILE", help="write the table as CSV")
    parser.add_argument("--latex", metavar="FILE", help="write the table as LaTeX")
    parser.add_argument("--plot", metavar="FILE", help="draw the methods together, as .png, .pdf or .svg")
    _saving(parser, can_thin=True)


def _show(parser: argparse.ArgumentParser) -> None:
    """Print the summary of finished or running jobs, and draw them."""
    parser.add_argument("runs", metavar="RUN.h5", nargs="+")
    parser.add_argument("--plot", metavar="FILE", help="draw the runs together, as .png, .pdf or .svg")
    _reporting(parser)


def _examples(parser: argparse.ArgumentParser) -> None:
    """List the built-in examples and their --set keys."""


_COMMANDS = {
    "solve": _solve,
    "resume": _resume,
    "check": _check,
    "compare": _compare,
    "show": _show,
    "examples": _examples,
}


def _problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help="an example's name, or a .toml, .py, .mps, .qps or .lp file")
    parser.add_argument(
        "--optimal", action="store_true", help="of a program: its optimal solutions, not all feasible ones"
    )
    parser.add_argument("--x0", help="a number for every coordinate, or an array file")
    parser.add_argument("--set", metavar="KEY=VALUE", action="append", default=[], help="a parameter of an example")


def _stopping(parser: argparse.ArgumentParser) -> None:
    rules = (
        "residual (default): no member moves x by more than tol times the numbers that it involves; "
        "step: x moved by at most tol; error: x is within tol of the known solution"
    )
    parser.add_argument("--tol", type=float, help="the tolerance of the stopping rule (1e-8)")
    parser.add_argument("--stop", choices=STOP_RULES, help=rules)
    parser.add_argument(
        "--max-iter", type=float, metavar="N", help=f"counted from the run's start ({DEFAULT_MAX_ITER})"
    )
    parser.add_argument("--max-time", type=float, metavar="SECONDS", help="counted from this command's start")
    compromise = "if no point satisfies all members, find the nearest of those that miss them least"
    parser.add_argument("--least-violation", action="store_const", const=True, help=compromise)


def _controls(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--alpha", type=float, help="a constant alpha_n (default 1/(n+2))")
    parser.add_argument("--beta", type=float, help="a constant beta_n (default kappa)")
    parser.add_argument("--r", type=float, help="a constant r_n (default: one that suits the operators)")


def _saving(parser: argparse.ArgumentParser, can_thin: bool) -> None:
    parser.add_argument("--answer", metavar="FILE", help="also write x, as .npy, .csv or .xlsx")
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    every = "how often to bring the run file up to date (10, or more where writing is slow)"
    parser.add_argument("--checkpoint-every", type=float, metavar="SECONDS", help=every)
    if can_thin:
        thinning = "keep the vectors of every N-th iteration (default: all, thinned past 128 MiB)"
        parser.add_argument("--keep-every", type=int, metavar="N", help=thinning)
    _reporting(parser)


def _reporting(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object on standard output")
    parser.add_argument("--quiet", action="store_true", help="print only the outcome")

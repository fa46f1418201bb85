"""Writes the run file."""

import dataclasses
import json
import math
import platform
import shlex
import sys
import time
from typing import Any

import h5py
import numpy as np

from .. import __version__
from ..arrays import Array
from ..driver import Run
from ..methods.step import Step
from ..result import Result
from . import FORMAT_VERSION, PHASES
from .claim import Claim
from .history import History, Spool, rows_per_chunk

_DEFAULT_SECONDS = 10
_WORK_PER_WRITE = 40  # by default, work for this many times as long as the last write took
_BULKY = ("x", "answer", "binding")
_LIBRARIES = ("numpy", "scipy", "h5py", "mpi4py", "daqp", "piqp", "numba")


class Writer:
    """Collects the history, and publishes the whole file anew at each checkpoint."""

    def __init__(self, claim: Claim, history: History, identity: dict[str, Any]) -> None:
        self._claim, self._history, self._identity = claim, history, identity
        self._due, self._broken = -math.inf, False

    def record(self, run: Run, x_before: Array, step: Step, moved: float) -> None:
        instance, error = run.instance, run.judge.error(x_before)
        j = step.j - instance.equilibria.size + 1 if step.j >= 0 else 0
        distance = instance.space.norm(x_before - instance.x0)
        scalars = (
            step.i + 1,
            j,
            step.residual,
            moved,
            run.ledger.seconds(),
            distance,
            math.nan if error is None else error,
        )
        try:
            self._history.append(scalars, x_before, step.y, step.z)
        except OSError as failure:
            self._broken = True
            raise self._claim.write_failure(failure) from failure

    def save_if_due(self, run: Run) -> None:
        # A file that is to be overwritten stays until the new run has shown that it works.
        if time.monotonic() >= self._due and (run.state.n or not self._claim.replaces):
            self.save(run, run.snapshot("running"))

    def save(self, run: Run, result: Result) -> None:
        if self._broken or (result.status == "failed" and run.outer.in_flux):
            return
        started = time.monotonic()
        with self._claim.replacing() as partial, h5py.File(partial, "w", libver=("v108", "v108")) as file:
            file.attrs.update(_attributes(run, result))
            self._write_history(file.create_group("history"), run)
            _write_solution(file, run, result)
            self._write_checkpoint(file.create_group("checkpoint"), run, result)
        now, every = time.monotonic(), run.settings.checkpoint_every
        self._due = now + (max(_DEFAULT_SECONDS, _WORK_PER_WRITE * (now - started)) if every is None else every)

    def _write_history(self, group: h5py.Group, run: Run) -> None:
        history, n = self._history, run.state.n
        _copy(group, history.scalars)
        _copy(group, history.vectors, last_x=run.state.x)
        kept = _dataset(group, "kept", (history.vectors.count + 1,), np.int64, 2**16)
        for start in range(0, history.vectors.count + 1, 2**16):
            rows = np.arange(start, min(start + 2**16, history.vectors.count + 1))
            kept[start : start + 2**16] = np.minimum(rows * history.stride, n)
        group.attrs["stride"] = history.stride

    def _write_checkpoint(self, group: h5py.Group, run: Run, result: Result) -> None:
        state = vars(run.state).copy()
        del state["x"]  # it is the last row of the history
        _put(group, "best_x", state.pop("best_x"))
        outer = run.outer.save()
        for name in [name for name, value in outer.items() if isinstance(value, np.ndarray)]:
            _put(group, f"outer/{name}", outer.pop(name))
        record = {
            "problem": self._identity,
            "settings": {name: "function" if callable(value) else value for name, value in vars(run.settings).items()},
            "state": state,
            "outer": outer,
            "stride": self._history.stride,
            "totals": run.ledger.totals(),
            "result": {f.name: getattr(result, f.name) for f in dataclasses.fields(result) if f.name not in _BULKY},
        }
        # As bytes, because HDF5 checksums those but not strings.
        _put(group, "record", np.frombuffer(json.dumps(record, default=lambda value: value.item()).encode(), np.uint8))


def _attributes(run: Run, result: Result) -> dict[str, Any]:
    settings, schedule, instance = run.settings, run.schedule, run.instance
    controls = {
        "alpha": "1/(n+2)" if schedule.alpha is None else schedule.alpha,
        "beta": schedule.beta,
        "r": schedule.r,
    }
    loaded = {name: getattr(sys.modules[name], "__version__", "") for name in _LIBRARIES if name in sys.modules}
    versions = {"mpihybrid": __version__, "python": platform.python_version(), "mpi": run.ranks.library(), **loaded}
    return {
        "format_version": FORMAT_VERSION,
        **{name: getattr(result, name) for name in ("status", "method", "iterations", "residual", "distance", "ranks")},
        **{name: getattr(settings, name) for name in ("tol", "stop", "max_iter")},
        **{name: "function" if callable(value) else value for name, value in controls.items()},
        "error": math.nan if result.error is None else result.error,
        "N": instance.equilibria.size,
        "M": instance.mappings.size,
        "first_dropped_cut": run.outer.first_drop,
        "problem": _printable(instance.problem._origin.name),
        "command": _printable(shlex.join(sys.orig_argv)),
        "versions": json.dumps({name: version for name, version in versions.items() if version}),
    }


def _printable(text: str) -> str:
    return text.encode(errors="replace").decode()


def _write_solution(file: h5py.File, run: Run, result: Result) -> None:
    _put(file, "solution/x", result.x)
    for role, binding in result.binding.items():
        _put(file, f"solution/binding/{role}/member", np.fromiter(binding, np.int64, len(binding)))
        _put(file, f"solution/binding/{role}/multiplier", np.fromiter(binding.values(), float, len(binding)))
    _put(file, "problem/x0", run.instance.x0)
    if run.instance.space.weighted:
        _put(file, "problem/weights", run.instance.space.weights)
    totals = run.ledger.totals()
    phases = {name: totals[name] for name in PHASES}
    file.create_group("timing").attrs.update(phases, read=result.read_seconds, solve=result.solve_seconds)


def _dataset(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any, rows: int) -> h5py.Dataset:
    if 0 in shape:
        return group.create_dataset(name, shape, dtype)
    return group.create_dataset(name, shape, dtype, chunks=(min(rows, shape[0]), *shape[1:]), fletcher32=True)


def _put(group: h5py.Group, name: str, values: Any) -> None:
    rows = rows_per_chunk(np.dtype((values.dtype, values.shape[1:])))
    dataset = _dataset(group, name, values.shape, values.dtype, rows)
    if values.size:
        dataset[...] = values


def _copy(group: h5py.Group, spool: Spool, last_x: Array | None = None) -> None:
    """One dataset for each field of the spool's rows."""
    datasets = {}
    for name in spool.row.names or ():
        field = spool.row[name]
        shape = (spool.count + (name == "x"), *field.shape)
        datasets[name] = _dataset(group, name, shape, field.base, rows_per_chunk(spool.row))
    for start, rows in spool.chunks():
        for name, dataset in datasets.items():
            dataset[start : start + len(rows)] = rows[name]
    if last_x is not None:
        datasets["x"][-1] = last_x

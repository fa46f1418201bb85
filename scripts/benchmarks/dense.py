"""The accelerated method against QP and cone solvers."""

import tempfile
from pathlib import Path

import numpy as np

import mpihybrid as mh

from . import ours, peers, planted
from .harness import Figures, fastest, line, measure, ratio, require, timed

_LIMIT = 60


def our_half_spaces(count: int, phases: bool = True) -> Figures:
    p = planted.half_spaces(count)
    problem = mh.Problem(p.x0, mappings=mh.Linear(p.A, upper=p.upper), solution=p.answer)
    return ours.with_phases(problem) if phases else ours.figures(mh.solve(problem))


def peer_half_spaces(name: str, count: int) -> Figures:
    p = planted.half_spaces(count)
    seconds, x = timed(getattr(peers, name)(p))
    return {"seconds": seconds, "error": np.linalg.norm(x - p.answer)}


def half_spaces() -> None:
    """200,000 half-spaces in d = 100, on one rank"""
    found = fastest(our_half_spaces, 200_000, False, ranks=1)
    require(found["error"] < 1e-7, "half-spaces")
    line("mpihybrid", f"{found['seconds']:.3g} s, error {found['error']:.0e}, {found['iterations']} iterations")
    line("checking the data for NaN, before that", f"{found['read_seconds']:.3g} s")
    line("with a run file", ours.split(fastest(our_half_spaces, 200_000, ranks=1)))
    times = []
    for name in ("daqp", "piqp", "clarabel", "osqp", "dykstra"):
        peer = measure(peer_half_spaces, name, 200_000, limit=_LIMIT + 5)
        line(
            name,
            f"hit the limit of {_LIMIT} s" if peer is None else f"{peer['seconds']:.3g} s, error {peer['error']:.0e}",
        )
        times += [peer["seconds"]] if peer is not None and peer["error"] < 1e-4 else []
    ratio("fastest peer / mpihybrid", min(times) / found["seconds"], least=20)


def our_balls(count: int) -> Figures:
    x0, centers, radii, answer = planted.balls(count)
    return ours.with_phases(mh.Problem(x0, mappings=mh.Balls(centers, radii), solution=answer))


def peer_balls(count: int) -> Figures:
    *data, answer = planted.balls(count)
    seconds, x = timed(peers.clarabel_cones(*data))
    return {"seconds": seconds, "error": np.linalg.norm(x - answer)}


def balls() -> None:
    """balls in d = 50, doubled in number until Clarabel needs more than a minute"""
    count, finished = 2500, None
    while (peer := measure(peer_balls, count, limit=_LIMIT + 5)) is not None and peer["seconds"] <= _LIMIT:
        finished, count = (count, peer), 2 * count
    assert finished is not None
    line(f"Clarabel, {count:,} balls", f"hit the limit of {_LIMIT} s")
    count, peer = finished
    found = fastest(our_balls, count, ranks=1)
    require(max(found["error"], peer["error"]) < 1e-3, "balls")
    line(f"Clarabel, {count:,} balls", f"{peer['seconds']:.3g} s, error {peer['error']:.0e}")
    line("mpihybrid", f"{found['seconds']:.3g} s, error {found['error']:.0e}, {found['iterations']} iterations")
    line("", ours.split(found))
    ratio("Clarabel / mpihybrid", peer["seconds"] / found["seconds"], least=50)


def write_half_spaces(folder: str, count: int) -> Figures:
    p = planted.half_spaces(count)
    for name in ("x0", "A", "upper", "answer"):
        np.save(Path(folder, name), getattr(p, name))
    keys = 'x0 = "x0.npy"\nsolution = "answer.npy"\n[[mappings]]\nkind = "linear"\nA = "A.npy"\nupper = "upper.npy"\n'
    Path(folder, "problem.toml").write_text(keys)
    return {}


def from_files(folder: str) -> Figures:
    return ours.with_phases(mh.load(Path(folder, "problem.toml")))


def growth() -> None:
    """half-spaces in d = 100, read from .npy files"""
    found = {}
    for count, ranks in ((1000, 1), (200_000, 1), (2_000_000, 1), (2_000_000, 2)):
        with tempfile.TemporaryDirectory() as folder:
            measure(write_half_spaces, folder, count)
            found[count, ranks] = run = fastest(from_files, folder, ranks=ranks)
        require(run["error"] < 1e-7, "half-spaces")
        times = f"{run['seconds']:.3g} s after {run['read_seconds']:.3g} s of reading, {run['iterations']} iterations"
        line(f"{count:,} on {ranks} rank{'s' * (ranks > 1)}", f"{times}, peak MiB {run['megabytes']}")
    empty, small, large, shared = found.values()
    ratio("time, ten times the members", large["seconds"] / small["seconds"], most=12)
    ratio("memory, ten times the members", large["megabytes"][0] / small["megabytes"][0], most=12)
    base = empty["megabytes"][0]
    ratio(
        "memory for data, a rank of two / one",
        (max(shared["megabytes"]) - base) / (large["megabytes"][0] - base),
        most=0.52,
    )


def small() -> None:
    """60 sparse rows in d = 40, in a warm process: where a direct solver wins"""
    p = planted.structured("small")
    problem = mh.Problem(p.x0, mappings=mh.Linear(p.A, p.lower, p.upper))
    solvers = {"mpihybrid": lambda: mh.solve(problem).x, "daqp": peers.daqp(p), "piqp": peers.piqp(p)}
    for name, solve in solvers.items():
        seconds, x = timed(solve, runs=20)
        require(np.linalg.norm(x - p.answer) < 1e-5, name)
        line(name, f"{1e3 * seconds:.2g} ms")

"""Processes that have a launcher's variables, but are not its ranks."""

from pathlib import Path

import pytest

from jobs import python, run

CHILDREN = """
import json, multiprocessing, os, shlex, subprocess, sys
from concurrent.futures import ProcessPoolExecutor
import mpihybrid as mh

problem = mh.Problem([3, 4], mh.Ball())

def ranks():
    return mh.solve(problem).ranks

def by_pool(start, work=ranks):
    with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        return pool.submit(work).result()

def by_bare_fork():
    return os.waitstatus_to_exitcode(os.waitpid(os.fork() or os._exit(ranks()), 0)[1])

def project():
    try:
        projector([3, 4])
    except mh.InputError as error:
        return str(error)

if __name__ == "__main__":
    seen = {"before MPI": by_pool("fork")}
    projector = mh.Projector(problem)
    from mpi4py import MPI
    if MPI.COMM_WORLD.rank:
        seen |= {start: by_pool(start) for start in ("spawn", "forkserver", "fork")}
        seen["bare fork"] = by_bare_fork()
        command = [sys.executable, "-c", "import children; print(children.ranks())"]
        seen["subprocess"] = int(subprocess.check_output(command))
        seen["shell"] = int(subprocess.check_output(shlex.join(command) + "; true", shell=True, close_fds=False))
        version = subprocess.check_output([sys.executable, "-m", "mpihybrid", "--version"], text=True)
        print(json.dumps([seen, version, by_pool("fork", project), ranks()]))
    else:
        ranks()
"""
WRAPPER = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:], close_fds=False))"
SOLVE = python("-m", "mpihybrid", "solve", "corollary-2", "--json")


@pytest.mark.mpi
def test_what_a_rank_starts_solves_alone_and_leaves_the_ranks_connected():
    Path("children.py").write_text(CHILDREN)
    seen, version, refusal, ranks = run(python("children.py", ranks=2)).json
    assert len(seen) == 7 and seen == dict.fromkeys(seen, 1) and ranks == 2
    assert version.startswith("mpihybrid") and "COMM_SELF" in refusal


@pytest.mark.mpi
def test_a_wrapper_between_the_launcher_and_the_program_is_no_rank():
    assert run(python("-c", WRAPPER, *SOLVE, ranks=2)).json["ranks"] == 2


@pytest.mark.mpi
def test_a_left_over_socket_number_does_not_keep_ranks_apart():
    assert run(python(*SOLVE[1:], ranks=2), env={"PMI_FD": "99"}).json["ranks"] == 2


def test_a_lone_process_whose_socket_to_the_launcher_is_closed_runs_without_mpi():
    done = run(SOLVE, env={"PMI_FD": "99", "PMI_SIZE": "1"})
    assert done.json["status"] == "converged" and "No MPI" not in done.err


@pytest.mark.parametrize(
    ("sizes", "words"),
    [({"PMI_SIZE": "4"}, "closed this one's connection"), ({"PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "4"}, "=pmi2")],
)
def test_copies_whose_sockets_to_the_launcher_are_closed_are_refused(sizes, words):
    done = run(SOLVE, env={"PMI_FD": "99", **sizes})
    assert done.code == 2 and words in done.err

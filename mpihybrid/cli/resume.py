"""The `resume` command."""

from argparse import Namespace

from ..api.solving import resumed
from .console import console
from .solve import claim_answer, conclude


def run(options: Namespace) -> int:
    with console(options) as here:
        answer = claim_answer(here)
        with resumed(options.run, None, here.given_settings(), here.ranks) as job:
            here.note(f"Going on from iteration {job.state.n:,}.")
            return conclude(here, job, answer)

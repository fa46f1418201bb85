"""The `check` command."""

import math
from argparse import Namespace

from ..api.assumptions import Finding, default_samples, examine
from ..base import arrays
from ..parallel.instance import Instance
from ..problem.families.constraints import Constraints
from ..run.settings import Schedule, Settings
from .console import console


def run(options: Namespace) -> int:
    with console(options) as here:
        instance = Instance(here.problem(), here.ranks).set_up()
        r = Schedule(Settings(r=options.r), instance.traits)(0).r
        samples = (
            default_samples(instance) if options.samples is None else arrays.count("--samples", options.samples, 1)
        )
        findings = examine(instance, r, samples, arrays.count("--seed", options.seed))
        wrong = sum(finding.contradicted for finding in findings)
        sampled = {finding.family for finding in findings}
        lines = [_line(finding) for finding in findings]
        lines += [
            f"ok            {f.label}: projections, exact by construction"
            for f in instance.families
            if f.label not in sampled
        ]
        faulted = {finding.family for finding in findings if finding.contradicted}
        lines += [
            f"{f.label}: {f.advice()}" for f in instance.families if isinstance(f, Constraints) and f.label in faulted
        ]
        if wrong:
            lines.append(
                f"{wrong} of {len(findings)} assumptions contradicted. Correct them: a run could end at a wrong point."
            )
        else:
            lines.append(f"Nothing was contradicted by {samples} starting pairs for each member.")
        lines.append("Sampling is no proof: an assumption may still fail at points that were not tried.")
        here.report("\n".join(lines), {"contradicted": wrong, "findings": [finding._asdict() for finding in findings]})
        return 3 if wrong else 0


def _line(finding: Finding) -> str:
    bound = "at most" if finding.is_upper_bound else "at least"
    verdict = "CONTRADICTED" if finding.contradicted else "ok"
    seen = f"the worst seen is {finding.observed:.6g}, for {finding.member}"
    seen = "no pair said anything about it" if math.isnan(finding.observed) else seen
    return f"{verdict:<13} {finding.family}: {finding.claim} should be {bound} {finding.declared:.6g}; {seen}"

"""The solvers that propose where to cut. Only speed rests on them: cuts contain F, and the verdict decides."""

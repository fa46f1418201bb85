"""Tabulates a strong-scaling sweep:  python jobs/tabulate.py RUN.h5 …"""

import sys
from typing import Any

import h5py

PHASES = ("sweep", "waiting", "projection", "writing")


def read(name: str) -> dict[str, Any]:
    with h5py.File(name, locking=False) as file:
        return {**file.attrs, **file["timing"].attrs}


def main(names: list[str]) -> None:
    runs = sorted(map(read, names), key=lambda run: run["ranks"])
    print(*(f"{title:>10}" for title in ("ranks", "iterations", "seconds", "speed-up", "efficiency", *PHASES)))
    first = runs[0]
    for run in runs:
        # Per iteration, in case a time limit ended the runs at different ones.
        gain = (first["solve"] / max(1, first["iterations"])) / (run["solve"] / max(1, run["iterations"]))
        cells = [f"{run['solve']:.3f}", f"{gain:.2f}", f"{gain * first['ranks'] / run['ranks']:.0%}"]
        print(
            *(f"{cell:>10}" for cell in (run["ranks"], run["iterations"], *cells, *(f"{run[p]:.3f}" for p in PHASES)))
        )


if __name__ == "__main__":
    main(sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)

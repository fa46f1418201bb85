"""Draws the manual's pictures into the folder given."""

import sys
from pathlib import Path

import numpy as np
from matplotlib import rcParams
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import mpihybrid as mh
from mpihybrid.examples.obstacle import membrane
from mpihybrid.examples.tomography import phantom
from mpihybrid.examples.traffic import STARTS, network, routes


def denoised(figure: Figure) -> None:
    down, across = np.mgrid[-1:1:128j, -1:1:128j]
    clean = 0.15 + 0.7 * (np.hypot(down + 0.25, across + 0.3) < 0.5)
    clean[70:112, 60:116] = 0.5
    noisy = clean + 0.25 * np.random.default_rng(0).standard_normal(clean.shape)
    radius = sum(np.abs(np.diff(clean, axis=axis)).sum() for axis in (0, 1))
    answer = mh.project(noisy, [mh.TotalVariation(radius), mh.Box(0, 1)]).answer
    titles = "$x_0$", "nearest in a total-variation ball and a box"
    for axes, picture, title in zip(figure.subplots(1, 2), (noisy, answer), titles, strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])


def scanned(figure: Figure, size: int = 128, views: int = 20) -> None:
    pictures = {"the phantom": phantom(size)}
    for title, variation in ((f"from {views} views", 0), ("with a bound on the variation", 1)):
        problem = mh.load("tomography", size=size, views=views, noise=0.0005, variation=variation)
        pictures[title] = mh.solve(problem, max_iter=20).answer
    for axes, (title, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])


def obstacle(figure: Figure, n: int = 100) -> None:
    height, ground, place = mh.solve(mh.load("obstacle", n=n)).answer, membrane(n, 0)[2], np.arange(1, n + 1) / (n + 1)
    above, section = figure.subplots(1, 2)
    figure.colorbar(above.contourf(place, place, height, 14), format="%.2f")
    above.contour(place, place, height - ground < 1e-9, [0.5], colors="white")
    above.axhline(place[row := n // 3], color="white", ls=":")
    above.set(title="height; it touches inside the rings", aspect="equal")
    section.fill_between(place, -0.1, ground[row].clip(-0.1), color="0.75", label="ground")
    section.plot(place, height[row], label="membrane")
    section.set(title="along the dotted line", ylim=(-0.1, None))
    section.legend(frameon=False)


def traffic(figure: Figure, blocks: int = 4) -> None:
    (uses, ends), before = routes(blocks, STARTS), network(blocks, 0)[0].ravel()
    change = (mh.solve(mh.load("traffic", blocks=blocks)).x - before) @ uses
    panels = {
        "yesterday's flows": {"array": before @ uses, "cmap": "viridis_r"},
        "the change after roadworks": {
            "array": change,
            "cmap": "coolwarm",
            "clim": np.abs(change).max() * np.r_[-1, 1],
        },
    }
    for axes, (title, look) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        streets = axes.add_collection(LineCollection(ends.reshape(-1, 2, 2), linewidths=5, **look))
        figure.colorbar(streets, label="drivers")
        axes.autoscale()
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], frame_on=False)
    axes.plot(*[(blocks + 1) // 2] * 2, "kX", ms=11, mec="white")


rcParams.update({"font.size": 9, "axes.titlesize": 9})
for draw in (denoised, scanned, obstacle, traffic):
    draw(page := Figure(figsize=(6.4, 2.9), layout="constrained"))
    page.savefig(Path(sys.argv[1], f"{draw.__name__}.png"), dpi=100)

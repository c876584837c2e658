"""The time of K-means, QRCP and the least-squares fit against the number of silicon atoms.

The orbitals are those of Si8 times each plane wave that the supercell adds: complex, with
silicon's number and density, and no SCF of the supercell. `decompose` does not time its stages,
so they are called here one by one.
"""

import math
import time
from functools import cache, partial

import dask.array as da
import numpy as np
from matplotlib.figure import Figure
from single_points import orbitals_of
from structures import silicon
from study import Data, Study, run, show

from daskisdf.cluster import active_client
from daskisdf.isdf.fit import factorize
from daskisdf.isdf.kmeans import kmeans_points
from daskisdf.isdf.pairs import Pairs
from daskisdf.isdf.qrcp import qrcp_points
from daskisdf.parallel.execution import evaluate, one_blas_thread
from daskisdf.parallel.layouts import Layout, adopt, split

REPEATS = [(1, 1, 1), (2, 1, 1), (2, 2, 1), (2, 2, 2), (3, 2, 2), (3, 3, 2), (3, 3, 3), (4, 4, 4)]
# The cutoff in Ha, and the most atoms for each stage.
SIZES = {
    "smoke": (5, {"K-means": 16, "QRCP": 16, "fit": 16}),
    "small": (10, {"K-means": 512, "QRCP": 64, "fit": 96}),
    "paper": (10, {"K-means": 512, "QRCP": 512, "fit": 512}),
}
RANK = 6
PUBLISHED = {"K-means": 2.0, "QRCP": 3.0, "fit": 2.4}


def measure(study: Study, size: tuple) -> Data:
    ecut, limits = size
    data = {}
    for stage, most in limits.items():
        cells = {8 * math.prod(each): each for each in REPEATS if 8 * math.prod(each) <= most}
        seconds = [
            study.once(f"timing/{stage}-{atoms}", ecut, partial(_time, stage, each, ecut))["time"]
            for atoms, each in cells.items()
        ]
        logarithms = np.log([list(cells), seconds])
        data[stage] = {
            "atoms": list(cells),
            "seconds": seconds,
            "exponent": np.polyfit(*logarithms, 1)[0],
            "exponent_of_last_three": np.polyfit(*logarithms[:, -3:], 1)[0],
            "published": PUBLISHED[stage],
        }
    show("Stage", data)
    return data


def _time(stage: str, repeats: tuple[int, int, int], ecut: float) -> Data:
    """CPU seconds on threads, which other programs disturb least; on a cluster, the wall's."""
    clock = time.perf_counter if active_client() else time.process_time
    unit, layout = _unit_orbitals(ecut), Layout.for_workers()
    count, density = RANK * unit.shape[3] * math.prod(repeats), np.tile((unit**2).sum(3), repeats)
    cell = silicon(*repeats).cell.array
    kmeans = partial(kmeans_points, density.ravel(), density.shape, cell, count, 0, layout)
    with one_blas_thread():
        if stage == "K-means":
            work = kmeans
        elif stage == "QRCP":
            work = partial(qrcp_points, _pairs(unit, repeats, layout), count, 0)
        else:
            work = partial(_fit, _pairs(unit, repeats, layout), kmeans(), layout)
        started = clock()
        work()
        return {"time": clock() - started}


@cache
def _unit_orbitals(ecut: float) -> np.ndarray:
    return orbitals_of(silicon(1, 1, 1), ecut, ecut, xc="PBE")


def _pairs(unit: np.ndarray, repeats: tuple[int, int, int], layout: Layout) -> Pairs:
    periodic = np.tile(unit, (*repeats, 1))
    shape, bands = periodic.shape[:3], unit.shape[3] * math.prod(repeats)
    fractions = da.from_array(np.indices(shape).reshape(3, -1) / np.array(shape)[:, None])
    periodic = da.from_array(periodic.reshape(-1, unit.shape[3]).T)
    waves = [da.exp(2j * np.pi * da.dot(np.array(k), fractions)) for k in np.ndindex(repeats)]
    values = da.concatenate([periodic * wave for wave in waves])
    rows = split(values.shape[1], layout.parts(2 * RANK * values.size))
    return Pairs(evaluate(adopt(values, rows)), np.ones(bands), np.ones(bands), real=True)


def _fit(pairs: Pairs, points: np.ndarray, layout: Layout) -> None:
    fit = factorize(pairs, points, layout)
    evaluate(fit.solve([fit.overlaps(tile, pairs.values) for tile in range(len(fit.samples))]))


def draw(figure: Figure, data: Data) -> None:
    figure.set_size_inches(6, 3.6)
    axes = figure.subplots()
    for stage, row in data.items():
        label = f"{stage}: exponent {row['exponent']:.1f} (paper: {row['published']})"
        axes.loglog(row["atoms"], row["seconds"], "o-", label=label)
    axes.set(xlabel="Silicon atoms", ylabel="Seconds")
    axes.legend(frameon=False)


if __name__ == "__main__":
    run(__file__, SIZES, measure, draw)

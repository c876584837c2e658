"""How the time of one ISDF exchange build grows with the number of k-points.

    python benchmarks/mesh_scaling.py [--meshes 3 4 5 6] [--exact]

Two-atom silicon with a displaced atom, HSE06, 12 Ha, on the orbitals of a rough PBE run. Each mesh
finds its own exchange cutoff and rank. A build is the fit and K times all the orbitals. The exit
status is 1 if its time grows faster than N_k^1.3.
"""

import argparse
import sys
import time

import numpy as np
from cases import CASES

from daskisdf.exchange.exchange import Exchange
from daskisdf.io.atoms import structure_of
from daskisdf.parallel.execution import one_blas_thread
from daskisdf.progress import Timer
from daskisdf.pseudo import find_sources
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.scf.setup import Setup
from daskisdf.scf.sizes import plan
from daskisdf.scf.snapshot import unflatten
from daskisdf.settings import Settings

LIMIT = 1.3
CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}


def measure(mesh, methods, repeats, clock):
    """For each method, the shortest build in seconds and the fields of the exchange report."""
    case = CASES["si2-mesh"]
    structure = structure_of(case.atoms())
    settings = Settings.parse(case.settings | {"kpts": (mesh,) * 3})
    sources = find_sources(structure.species, settings)
    model = Setup(structure, settings, sources, plan(structure, settings, sources))
    rough = BornOppenheimer(structure, settings.replace(xc="PBE", tolerance=1e-3))
    rough.evaluate(structure.positions)
    channels = unflatten("history", rough.snapshot(), model.basis.slots)[0].channels
    for method in methods:
        chosen = settings.replace(exchange=method)
        exchange = Exchange(model.basis, model.functional, chosen, len(structure), Timer())
        while not exchange.build(channels).settled:
            pass
        seconds = []
        for _ in range(repeats):
            began = clock()
            exchange.build(channels)
            seconds.append(clock() - began)
        yield method, min(seconds), exchange.finish()[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--meshes", type=int, nargs="+", default=[3, 4, 5, 6])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--exact", action="store_true", help="time exact exchange too")
    parser.add_argument("--clock", choices=CLOCKS, default="wall", help="cpu on a busy machine")
    options = parser.parse_args()
    if len(set(options.meshes)) < 2:
        parser.error("an exponent needs two meshes or more")
    times = {method: [] for method in ["isdf", "exact"][: 1 + options.exact]}
    print("| KPoints | Method | Points | Fit error, Ha/atom | Build, s |\n" + "| --- " * 5 + "|")
    with one_blas_thread():
        for mesh in options.meshes:
            rows = measure(mesh, list(times), options.repeats, CLOCKS[options.clock])
            for method, seconds, report in rows:
                times[method].append(seconds)
                fit = f"{report['points']} | {report['fit_error']:.1e}" if method == "isdf" else "|"
                print(f"| {mesh}x{mesh}x{mesh} | {method} | {fit} | {seconds:.3f} |", flush=True)
    exponents = {
        method: np.polyfit(3 * np.log(options.meshes), np.log(seconds), 1)[0]
        for method, seconds in times.items()
    }
    for method, exponent in exponents.items():
        print(f"{method}: N_k^{exponent:.2f}")
    return int(exponents["isdf"] > LIMIT)


if __name__ == "__main__":
    sys.exit(main())

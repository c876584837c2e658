"""How the time of one ISDF exchange build grows with the number of k-points.

    python benchmarks/mesh_scaling.py [--meshes 3 4 5 6] [--direct]

Two-atom silicon with a displaced atom, HSE06, 12 Ha, on the orbitals of a rough PBE run. Each mesh
finds its own exchange cutoff and rank. A build is the fit and K times all the orbitals.
"""

import argparse
import time

import numpy as np
from cases import CASES

from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.exchange.exchange import Exchange
from daskisdf.io.atoms import structure_of
from daskisdf.parallel.execution import one_blas_thread
from daskisdf.progress import Timer
from daskisdf.pseudo import find_sources
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.scf.setup import Setup
from daskisdf.scf.sizes import plan
from daskisdf.settings import Settings

CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}


def measure(mesh, methods, repeats, clock):
    """For each method, the shortest build in seconds and the fields of the exchange report."""
    case = CASES["si2-mesh"]
    structure = structure_of(case.atoms())
    settings = Settings.parse(case.settings | {"kpts": (mesh,) * 3})
    sources = find_sources(structure.species, settings)
    setup = Setup(structure, settings, sources, plan(structure, settings, sources))
    rough = BornOppenheimer(structure, settings.replace(xc="PBE", tolerance=1e-3))
    rough.evaluate(structure.positions)
    psi = Wavefunctions.load(setup.basis, setup.sizes.bands, "history0", rough.snapshot())
    for method in methods:
        chosen = settings.replace(exchange=method)
        rest = (chosen, chosen.exchange, structure, Timer())
        exchange = Exchange(setup.basis, setup.functional, *rest)
        while not exchange.build(psi).settled:
            pass
        seconds = []
        for _ in range(repeats):
            began = clock()
            exchange.build(psi)
            seconds.append(clock() - began)
        yield method, min(seconds), exchange.finish()[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--meshes", type=int, nargs="+", default=[3, 4, 5, 6])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--direct", action="store_true", help="time direct exchange too")
    parser.add_argument("--clock", choices=CLOCKS, default="wall", help="cpu on a busy machine")
    options = parser.parse_args()
    if len(set(options.meshes)) < 2:
        parser.error("an exponent needs two meshes or more")
    times = {method: [] for method in ["isdf", "direct"][: 1 + options.direct]}
    print("| Mesh | Method | Points | Fit error, Ha/atom | Build, s |\n" + "| --- " * 5 + "|")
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


if __name__ == "__main__":
    main()

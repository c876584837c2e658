"""The cost of D3, and the error of its short cutoff in dynamics: python -m benchmarks.dispersion"""

import sys
import time
from pathlib import Path

import ase.io
import numpy as np

from daskisdf.functionals.dispersion import D3Model
from daskisdf.hamiltonian.terms.d3 import d3
from daskisdf.io.atoms import structure_of
from daskisdf.parallel.workers import using_threads
from daskisdf.units import GPA

ROOT = Path(__file__).parents[1]
FILES = {"Si8": ROOT / "examples/si8.xyz", "32 waters": ROOT / "benchmarks/data/water32.extxyz"}


def timed(*arguments, **keywords):
    started = time.process_time()
    return d3(*arguments, **keywords), time.process_time() - started


def row(name):
    model, start = D3Model("pbe0", False, True), structure_of(ase.io.read(FILES[name]))
    moves = np.random.default_rng(0).normal(0, 0.15, start.positions.shape)
    moved = start.moved_to(start.positions + moves)
    d3(start, model, start=start)
    (short, step), (full, whole) = timed(moved, model, start=start), timed(moved, model)
    errors = [np.abs(a - b).max() for a, b in zip(short, full, strict=True)]
    cells = [f"{x:.0e}" for x in (errors[0] / len(start), errors[1], errors[2] / GPA)]
    return f"| {name} | {whole:.1f} | {step:.2f} | {' | '.join(cells)} |\n"


if __name__ == "__main__":
    sys.stdout.write("| | In full, CPU s | In dynamics | Ha/atom | Ha/bohr | GPa |\n")
    with using_threads(1):
        sys.stdout.writelines(map(row, FILES))

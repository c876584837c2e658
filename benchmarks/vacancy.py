"""Relax a vacancy in Si64 with HSE06, by plain BFGS and on the corrected semilocal surface.

python benchmarks/vacancy.py FOLDER [--ecut "6 Ha"] [--fmax 0.02] [--only plain]

The stores are kept in FOLDER, and a run that is there already is resumed.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk

from daskisdf import jobs, open_run
from daskisdf.jobs.parameters import RelaxParameters
from daskisdf.settings import Settings

WAYS = {"plain": {"semilocal_steps": 0}, "default": {}}


def vacancy() -> Atoms:
    """The four neighbours start paired by 0.1 angstrom, which opens a gap, and all are rattled."""
    atoms = bulk("Si", a=5.43, cubic=True).repeat(2)
    bonds = atoms.get_distances(0, range(len(atoms)), mic=True, vector=True)
    neighbours = np.argsort(np.linalg.norm(bonds, axis=1))[1:5]
    atoms.positions[neighbours, :2] -= 0.1 * np.sign(bonds[neighbours, :2]) / np.sqrt(2)
    del atoms[0]
    atoms.rattle(0.01, seed=1)
    return atoms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ecut", default="6 Ha")
    parser.add_argument("--fmax", default="0.02")
    parser.add_argument("--only", choices=WAYS)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    settings, ends = Settings(xc="HSE06", ecut=given.ecut), []
    for way in [given.only] if given.only else WAYS:
        store, began = given.folder / f"{way}.zarr", time.process_time()
        if store.exists():
            jobs.resume(store)
        else:
            parameters = RelaxParameters(store=store, fmax=given.fmax, **WAYS[way])
            jobs.run_relax(vacancy(), settings, parameters)
        run = open_run(store)
        ends.append(run.positions.values[-1])
        print(
            f"{way}: {run.sizes['step']} hybrid SCFs, {int(run.exchange_builds.sum())} exchange "
            f"builds, {float(run.potential_energy[-1]):.4f} eV, "
            f"{time.process_time() - began:.0f} s of CPU in this invocation"
        )
    if len(ends) == 2:
        apart = np.linalg.norm(ends[0] - ends[1], axis=1)
        print(
            f"The ends differ by {apart.max():.4f} angstrom at most, {apart.mean():.4f} on average"
        )


if __name__ == "__main__":
    main()

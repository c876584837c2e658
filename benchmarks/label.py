"""The whole command `daskisdf label` for 16 small frames, on two one-thread workers and on one.

python -m benchmarks.label
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk

from benchmarks.process import measure

PLACES = {"1 thread": "--threads 1", "1 worker": "--workers 1", "2 workers": "--workers 2"}


def frames(count):
    """Eight atoms of diamond, strained by up to 2% and shaken by 0.05 angstrom."""
    random = np.random.default_rng(0)
    for _ in range(count):
        atoms = bulk("C", cubic=True)
        atoms.set_cell(atoms.cell @ (np.eye(3) + random.uniform(-0.02, 0.02, (3, 3))), True)
        atoms.rattle(0.05, rng=random)
        yield atoms


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=16)
    parser.add_argument("--ecut", default="40 Ha")
    options = parser.parse_args()
    seconds, energies = {}, []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ase.io.write(folder / "in.xyz", list(frames(options.frames)))
        command = [sys.executable, "-m", "daskisdf", "label", "in.xyz", "out.xyz", "--overwrite"]
        command += ["--ecut", options.ecut, "--json"]
        for place, flags in PLACES.items():
            ended = measure([*command, *flags.split()], folder, dict(os.environ))
            if not json.loads(ended.stdout)["converged"]:
                sys.exit(ended.stderr)
            seconds[place] = ended.seconds
            energies.append(
                [x.get_potential_energy() for x in ase.io.read(folder / "out.xyz", ":")]
            )
            print(f"{place:>9}: {ended.seconds:6.1f} s", flush=True)
    for place in ("1 worker", "1 thread"):
        print(
            f"Two workers are {seconds[place] / seconds['2 workers']:.2f} times as fast as {place}."
        )
    print(f"The energies differ by at most {np.ptp(energies, axis=0).max():.1e} eV.")


if __name__ == "__main__":
    main()

"""The inputs in data/projwfc, and what projwfc.x and pp.x 7.5 make of them.

python tests/projwfc_cases.py [NAME...] computes the latter again.
"""

import gzip
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from upf_files import write_upf

FOLDER = Path(__file__).parent / "data" / "projwfc"
DOJO = Path(__file__).parents[2] / "shared/public/dojo"
WIDTH = 0.4  # eV
EVERY = 101  # of the grid's points, for the potential
# Label, occupation and Slater's exponent. A shell of negative occupation is not projected on.
SHELLS = {
    "H": [("1S", 1, 1.1)],
    "Al": [("3S", 2, 1.0), ("3P", 1, 1.1), ("3D", 0, 1.4)],
    "P": [("3S", 2, 1.3), ("3D", -1, 1.0), ("3P", 3, 1.4)],
    "S": [("3S", 2, 1.4), ("3P", 4, 1.5)],
    "Fe": [("3S", 2, 3.0), ("3P", 6, 3.4), ("3D", 6, 3.6), ("4S", 2, 0.9)],
}
_HARMONICS = {"s": [""], "p": ["z", "x", "y"], "d": ["z2", "xz", "yz", "x2-y2", "xy"]}


def prepare(name, folder):
    """Put the input and its pseudopotentials in `folder`, and return the input's path."""
    path = Path(shutil.copy(FOLDER / f"{name}.in", folder))
    for symbol in re.findall(r"(\w+)\.upf", path.read_text()):
        file = folder / f"{symbol}.upf"
        if name.endswith("dojo"):
            file.write_bytes(gzip.decompress((DOJO / f"{file.name}.gz").read_bytes()))
        else:
            write_upf(file, symbol, shells=SHELLS[symbol])
    return path


def _run(program, text, folder):
    return subprocess.run(
        program, input=text, cwd=folder, capture_output=True, text=True, check=True
    ).stdout


def _reference(name, folder):
    _run("pw.x", prepare(name, folder).read_text(), folder)
    degauss = 2**0.5 * WIDTH / 13.605693
    text = _run("projwfc.x", f"&projwfc ngauss=0, degauss={degauss}, DeltaE=0.8 /\n", folder)
    populations = {}
    for line in text.partition("Lowdin Charges")[2].splitlines():
        if found := re.search(r"Atom #\s*(\d+)", line):
            atom = found[1]
        spin = next((x for x in ("up", "down") if f"spin {x}" in line), "both")
        if "polarization" not in line and (spin != "both" or "spin up" not in text):
            for orbital, value in re.findall(r"\b(s|[pd][-xyz2]+) *= *([-\d.]+)", line):
                populations.setdefault(spin, {})[f"{atom} {orbital}"] = float(value)
    curves = {}
    for path in sorted(folder.glob("*pdos_atm*")):
        atom, letter = re.search(r"atm#(\d+).*\((\w)\)$", path.name).groups()
        table = np.loadtxt(path)
        spins = (table.shape[1] - 1) // (len(_HARMONICS[letter]) + 1)
        for m, harmonic in enumerate(_HARMONICS[letter], 1):
            key = f"{atom} {letter}{harmonic}"
            curves[key] = curves.get(key, 0) + table[:, 1 + m * spins :][:, :spins].T
    used = np.max([abs(each) for each in curves.values()], axis=(0, 1)) > 1e-3
    _run("pp.x", "&inputpp plot_num=11, filplot='v' /\n", folder)
    lines = (folder / "v").read_text().splitlines()
    grid = [int(x) for x in lines[1].split()[:3]]
    values = np.array(" ".join(lines).split()[-np.prod(grid) :], float).reshape(grid, order="F")
    return {
        "populations": populations,
        "spilling": float(re.search(r"Spilling Parameter:\s*(\S+)", text)[1]),
        "energies_eV": table[used, 0].tolist(),
        "pdos_per_eV": {key: each[:, used].round(5).tolist() for key, each in curves.items()},
        "grid": grid,
        "potential_Ha": (values.ravel()[::EVERY] / 2).round(6).tolist(),
    }


if __name__ == "__main__":
    for case in sys.argv[1:] or [path.stem for path in FOLDER.glob("*.in")]:
        with tempfile.TemporaryDirectory() as scratch:
            reference = _reference(case, Path(scratch))
        (FOLDER / f"{case}.json").write_text(json.dumps(reference) + "\n")

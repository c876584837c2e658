"""Compute the small reference cases with pw.x: python tests/data/make_references.py [NAME...]

Those in `CASES` take pw.x 6.7. A folder with a pw.in, which both programs read, takes 7.5.
The cutoffs are far too low for physics. Two codes with one basis must agree all the same.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from daskisdf.pseudo.tables import table_entry
from daskisdf.settings import Settings

FOLDER = Path(__file__).parent / "reference"
# pw.x 6.7 makes the f channel of a GTH file 105 times too weak; the files for it make up for that.
F_COUPLING = 105
SKEW = np.array([[0.03, 1.0, 0.98], [1.02, -0.02, 1.0], [0.97, 1.03, 0.02]]) / 2


def skew_pair(symbols, length, second=(0.275, 0.25, 0.255)):
    return Atoms(symbols, scaled_positions=[(0.02, 0.01, 0), second], cell=length * SKEW, pbc=True)


def boxed(symbols, positions, cell):
    return Atoms(symbols, positions, cell=cell, pbc=True)


HYDRONIUM = [(2.0, 2.1, 2.2), (2.95, 2.1, 1.9), (1.5, 2.9, 1.95), (1.55, 1.25, 1.9)]
ALUMINIUM = [(0.1, 0, 0.05), (2.1, 1.9, 0.2), (0.3, 2.1, 2.2)]
ROCK_SALT = (0.52, 0.47, 0.5)
CASES = {
    "h3o-cation-hse06": (
        boxed("OH3", HYDRONIUM, (4.2, 4.4, 4.0)),
        {"xc": "HSE06", "ecut": "12 Ha", "bands": 9, "charge": 1},
    ),
    "sh-anion-pbe0-d2": (
        boxed("SH", [(1.0, 1.1, 1.2), (1.8, 1.9, 1.95)], (4.4, 4.6, 4.8)),
        {"xc": "PBE0", "ecut": "7 Ha", "bands": 5, "charge": -1, "dispersion": "D2"},
    ),
    "al3-gaussian-pbe0": (
        boxed("Al3", ALUMINIUM, [(3.9, 0, 0.2), (0.3, 3.8, 0), (-0.4, 0.2, 4.1)]),
        {
            "xc": "PBE0",
            "ecut": "5 Ha",
            "bands": 12,
            "smearing": "gaussian",
            "smearing_width": "0.04 Ha",
        },
    ),
    "sic-lda": (skew_pair("SiC", 4.4), {"xc": "LDA", "ecut": "12 Ha", "bands": 6}),
    "lih-hf": (skew_pair("LiH", 4.1, ROCK_SALT), {"xc": "HF", "ecut": "15 Ha", "bands": 3}),
    "si2-fraction-omega": (
        skew_pair("Si2", 5.4),
        {"xc": "HSE06", "ecut": "6 Ha", "bands": 6, "exact_fraction": 0.4, "omega": 0.2},
    ),
    "si2-fraction-pbe0": (
        skew_pair("Si2", 5.4),
        {"xc": "PBE0", "ecut": "6 Ha", "bands": 6, "exact_fraction": 0.6},
    ),
    "hbr-d-hse06": (
        boxed(
            "BrH", [(1.0, 1.1, 1.2), (1.8, 2.0, 2.0)], [(4.4, 0.3, 0), (0, 4.6, 0.5), (1, 0, 4.8)]
        ),
        {"xc": "HSE06", "ecut": "7 Ha", "bands": 8},
    ),
    "ceo-f-pbe": (
        skew_pair("CeO", 5.1, ROCK_SALT),
        {
            "xc": "PBE",
            "ecut": "20 Ha",
            "bands": 22,
            "smearing": "fermi-dirac",
            "smearing_width": "0.02 Ha",
        },
    ),
}


def gth_file(symbol, lda):
    """An entry of the built-in tables, in the layout of pw.x."""
    _, electrons, local, count, *rest = table_entry(
        symbol, "GTH-LDA" if lda else "GTH-PBE"
    ).text.splitlines()
    numbers, shells = iter(" ".join(rest).split()), []
    for momentum in range(int(count)):
        radius, size = next(numbers), int(next(numbers))
        scale = F_COUPLING if momentum == 3 else 1
        rows = [[scale * float(next(numbers)) for _ in range(size - i)] for i in range(size)]
        shells.append(f"{radius} {size} " + "\n".join(" ".join(map(str, row)) for row in rows))
        shells += ["0 " * (size - i) for i in range(size if momentum else 0)]
    shells = shells or ["0.5 0"]
    valence, highest = sum(map(int, electrons.split())), max(int(count), 1) - 1
    header = f"{atomic_numbers[symbol]} {valence} 0\n10 {1 if lda else 11} {highest} 2 2001 0"
    return "\n".join([symbol, header, local, str(highest + 1), *shells]) + "\n"


def pwx_input(atoms, settings):
    system = {"ibrav": 0, "nat": len(atoms), "ntyp": len(set(atoms.symbols)), "nosym": True}
    system |= {"ecutwfc": 2 * settings.ecut, "nbnd": settings.bands, "tot_charge": settings.charge}
    system["input_dft"] = {"HSE06": "hse", "LDA": "pz"}.get(settings.xc, settings.xc)
    if settings.xc not in ("LDA", "PBE"):
        system |= {"exxdiv_treatment": "gygi-baldereschi", "x_gamma_extrapolation": False}
    if settings.xc == "HSE06":
        system["screening_parameter"] = settings.omega or 0.11
    if settings.exact_fraction:
        system["exx_fraction"] = settings.exact_fraction
    if settings.smearing:
        system |= {"occupations": "smearing", "smearing": settings.smearing}
        system["degauss"] = 2 * settings.smearing_width
    if settings.dispersion:
        system |= {"vdw_corr": "grimme-d2", "london_s6": 0.6}
    lines = [
        "&control",
        "pseudo_dir='.', outdir='.', tprnfor=.true., verbosity='high'",
        "/",
        "&system",
    ]
    lines += [f"{name}={value!r}" for name, value in system.items()]
    lines += ["/", "&electrons", "conv_thr=1e-11, diago_full_acc=.true., electron_maxstep=300", "/"]
    lines += ["ATOMIC_SPECIES", *(f"{each} 1 {each}.gth" for each in sorted(set(atoms.symbols)))]
    lines += ["CELL_PARAMETERS angstrom", *(" ".join(map(str, row)) for row in atoms.cell)]
    lines += ["ATOMIC_POSITIONS angstrom"]
    lines += [f"{atom.symbol} {atom.x} {atom.y} {atom.z}" for atom in atoms]
    return "\n".join([*lines, "K_POINTS gamma\n"])


def run_pwx(text, folder, lda=False):
    """What it prints, and its XML."""
    for symbol in set(re.findall(r"(\w+)\.gth", text)):
        (folder / f"{symbol}.gth").write_text(gth_file(symbol, lda))
    (folder / "in").write_text(text)
    one_core = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        ["pw.x", "-in", "in"], cwd=folder, env=one_core, capture_output=True, text=True
    )
    if done.returncode or "NOT achieved" in done.stdout:
        sys.exit(done.stdout[-3000:] + done.stderr)
    return done.stdout, ElementTree.parse(folder / "pwscf.xml").find("output")


def grid_and_results(text, output):
    def numbers(tag):
        return np.array(output.find(f".//{tag}").text.split(), dtype=float)

    def printed(label):
        return [float(ry) / 2 for ry in re.findall(rf"{label}\s*=\s*(\S+) Ry", text)]

    states = output.findall(".//ks_energies")
    spins = 2 if output.findtext(".//lsda") == "true" else 1
    eigenvalues = np.array([each.findtext("eigenvalues").split() for each in states], dtype=float)
    eigenvalues = eigenvalues.reshape(len(states), spins, -1).swapaxes(0, 1).round(7)
    points = np.array([each.findtext("k_point").split() for each in states], dtype=float)
    points = points @ np.linalg.inv([numbers(axis) for axis in ("b1", "b2", "b3")])
    weighty = np.array([float(each.find("k_point").get("weight")) > 1e-6 for each in states])
    results = {
        "free_energy_Ha": printed(r"!\s+total energy")[-1],
        "forces_Ha_per_bohr": numbers("forces").reshape(-1, 3).round(8).tolist(),
        "ewald_Ha": numbers("ewald")[0],
        "hartree_Ha": numbers("ehart")[0],
        "kpoints_fractional": points[weighty].round(9).tolist(),
        "eigenvalues_Ha": eigenvalues[:, weighty].tolist(),
    }
    if not weighty.all():
        results["added_kpoints_fractional"] = points[~weighty].round(9).tolist()
        results["added_eigenvalues_Ha"] = eigenvalues[:, ~weighty].tolist()
    if output.find("stress") is not None:
        results["stress_Ha_per_bohr3"] = (-numbers("stress")).reshape(3, 3).round(11).tolist()
    if fock := printed(r"\+ Fock energy[^=]*"):
        results["exact_exchange_Ha"] = fock[-1]
    return [int(size) for size in output.find(".//fft_grid").attrib.values()], results


def write_case(name, scratch):
    atoms, given = CASES[name]
    (FOLDER / name).mkdir(exist_ok=True)
    ase.io.write(FOLDER / name / "structure.extxyz", atoms)
    atoms = ase.io.read(FOLDER / name / "structure.extxyz")  # as rounded in the file
    settings = Settings.parse(given)
    outputs = run_pwx(pwx_input(atoms, settings), scratch, settings.xc == "LDA")
    grid, results = grid_and_results(*outputs)
    case = {"settings": given | {"grid": grid}, "pw.x": results}
    (FOLDER / name / "case.json").write_text(json.dumps(case) + "\n")


def write_results(name, scratch):
    _, results = grid_and_results(*run_pwx((FOLDER / name / "pw.in").read_text(), scratch))
    (FOLDER / name / "case.json").write_text(json.dumps({"pw.x": results}) + "\n")


if __name__ == "__main__":
    inputs = sorted(path.parent.name for path in FOLDER.glob("*/pw.in"))
    for name in sys.argv[1:] or [*CASES, *inputs]:
        with tempfile.TemporaryDirectory() as scratch:
            (write_case if name in CASES else write_results)(name, Path(scratch))

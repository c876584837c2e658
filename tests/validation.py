"""Errors against pw.x on the reference cases: python tests/validation.py [MODE...] [CASE...]

Prints the rows of the tables in docs/validation.md. Without a case it runs all but si64-hse06.
"""

import json
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import ase.io
import numpy as np

from daskisdf import DaskISDF
from daskisdf.basis.symmetry import space_group
from daskisdf.functionals import functional_for
from daskisdf.io.atoms import structure_of
from daskisdf.io.job import read_job
from daskisdf.settings import Settings
from daskisdf.units import BOHR, HARTREE

REFERENCE = Path(__file__).parent / "data" / "reference"
SHARED = Path(__file__).parents[2] / "shared"
CASES = sorted(path.parent.name for path in REFERENCE.glob("*/case.json"))
LARGE = "si64-hse06"

# How closely tight settings must meet pw.x, in the order of `Outcome.errors`: about three times the
# largest errors in docs/validation.md, which also explains the molecules' empty eigenvalues.
_LIMITS = (1.5e-7, 1.5e-5, 6e-6)
_WIDER_LIMITS = {
    "bh3nh3-hse06": (1.5e-7, 1.5e-5, 3e-4),
    "h3o-cation-hse06": (1.5e-7, 1.5e-5, 5e-4),
    "hbr-d-hse06": (1.5e-7, 1.5e-5, 3e-4),
    "o2-triplet-hse06": (1.2e-6, 1.5e-5, 5e-4),
}

_TIGHT = {"exchange": "exact", "exchange_cutoff": "full", "tolerance": "1e-11 Ha"}
_LEFT_TO_THE_MODE = ("exchange_cutoff", "tolerance", "pseudopotentials")
_FIXED_RANK = {"exchange": "isdf", "probes": 0}
MODES = {
    "tight": _TIGHT,
    "tight-complex": _TIGHT | {"orbitals": "complex"},
    "defaults": {},
    "isdf": {"exchange": "isdf"},
    "rank8": _FIXED_RANK | {"rank": 8},
    "rank12": _FIXED_RANK | {"rank": 12},
    "rank8-complex": _FIXED_RANK | {"rank": 8, "orbitals": "complex"},
    "rank12-complex": _FIXED_RANK | {"rank": 12, "orbitals": "complex"},
    "rank8-probes": {"exchange": "isdf", "rank": 8},
}


@dataclass(frozen=True)
class Outcome:
    """Atomic units, and the energy per atom. Eigenvalues count from the lowest."""

    energy: float
    forces: np.ndarray
    eigenvalues: np.ndarray
    exchange: dict | None = None
    seconds: float = 0.0
    stress: np.ndarray | None = None

    def stress_error(self, other):
        return np.nan if other.stress is None else abs(self.stress - other.stress).max()

    def errors(self, other):
        """Of the energy, and the largest of a force component and of an eigenvalue."""
        return (
            self.energy - other.energy,
            abs(self.forces - other.forces).max(),
            np.nanmax(abs(self.eigenvalues - other.eigenvalues)),
        )


class Case:
    def __init__(self, name):
        described = json.loads((REFERENCE / name / "case.json").read_text())
        self._results = described["pw.x"]
        if "settings" in described:
            self.atoms = ase.io.read(REFERENCE / name / "structure.extxyz")
            self.settings = described["settings"]
        else:
            job = read_job(REFERENCE / name / "pw.in", overrides={"pseudopotentials": "GTH-PBE"})
            self.atoms = job.atoms
            self.settings = {k: v for k, v in job.settings.items() if k not in _LEFT_TO_THE_MODE}
        self.limits = _WIDER_LIMITS.get(name, _LIMITS)
        files = self.settings.get("pseudopotentials", {})
        self.files = {symbol: SHARED / path for symbol, path in files.items()}

    @property
    def is_available(self):
        return all(path.exists() for path in self.files.values())

    @property
    def is_hybrid(self):
        return functional_for(Settings.parse(self.settings)).is_hybrid

    def has_mode(self, mode):
        """False where the mode would repeat another."""
        if "complex" in mode and "kpts" in self.settings:
            return False
        return MODES[mode].get("exchange") != "isdf" or self.is_hybrid

    @property
    def pwx(self):
        eigenvalues = np.array(self._results["eigenvalues_Ha"])
        return Outcome(
            self._results["free_energy_Ha"] / len(self.atoms),
            np.array(self._results["forces_Ha_per_bohr"]),
            eigenvalues - eigenvalues.min(),
            stress=self._results.get("stress_Ha_per_bohr3"),
        )

    def run(self, mode):
        atoms, started = self.atoms.copy(), time.process_time()
        files = {symbol: str(path) for symbol, path in self.files.items()}
        atoms.calc = DaskISDF(**self.settings | MODES[mode] | {"pseudopotentials": files or None})
        forces = atoms.get_forces() * BOHR / HARTREE
        results = atoms.calc.results
        return Outcome(
            results["free_energy"] / HARTREE / len(atoms),
            forces - forces.mean(axis=0),  # as pw.x does
            self._compared_eigenvalues(results),
            results["exchange"],
            time.process_time() - started,
            atoms.get_stress(voigt=False) * BOHR**3 / HARTREE,
        )

    def _compared_eigenvalues(self, results):
        """At pw.x's k-points, the occupied eigenvalues and the lowest empty one; NaN above."""
        eigenvalues = (results["eigenvalues"] - results["eigenvalues"].min()) / HARTREE
        filled = results["occupations"] > 1e-3
        eigenvalues[np.arange(eigenvalues.shape[2]) > filled.sum(axis=2, keepdims=True)] = np.nan
        theirs, ours = np.array(self._results["kpoints_fractional"]), results["ibz_kpoints"]
        # Those of pw.x may lie on a rotated copy of a shifted mesh.
        copies = theirs @ space_group(structure_of(self.atoms))[1].rotations
        gaps = [(each[:, None] + ours + 0.5) % 1 - 0.5 for each in (*copies, *-copies)]
        return eigenvalues[:, np.linalg.norm(gaps, axis=-1).min(axis=0).argmin(axis=1)]


def _row(name, mode, outcome, against, other):
    how = outcome.exchange or {"method": "", "rank": None}
    method = how["method"] + (f", rank {how['rank']:g}" if how["rank"] else "")
    errors = [f"{error:.1e}" for error in (*outcome.errors(other), outcome.stress_error(other))]
    return f"| {' | '.join([name, mode, against, *errors, method, f'{outcome.seconds:.0f}'])} |\n"


def main(words):
    if unknown := set(words) - {*MODES, *CASES}:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join([*MODES, *CASES])}.")
    modes = [mode for mode in MODES if mode in words] or list(MODES)[:4]
    names = [name for name in words if name in CASES] or [name for name in CASES if name != LARGE]
    columns = (
        "Case | Mode | Against | Ha/atom | Force, Ha/bohr | Eigenvalue, Ha | Stress, Ha/bohr^3 | "
        "Exchange | CPU, s"
    )
    sys.stdout.write(f"| {columns} |\n{'| --- ' * 9}|\n")
    for name in names:
        case = Case(name)
        against, other = "pw.x", case.pwx
        for mode in filter(case.has_mode, modes) if case.is_available else ():
            outcome = case.run(mode)
            exact = mode.startswith("tight")
            reference = ("pw.x", case.pwx) if exact else (against, other)
            sys.stdout.write(_row(name, mode, outcome, *reference))
            sys.stdout.flush()
            if mode == "tight":
                against, other = mode, outcome


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The cutoff is too low|The Gamma point alone")
    main(sys.argv[1:])

"""Each functional and D3 against pw.x 7.5, through its own input. Run this file for the errors."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from daskisdf import DaskISDF
from daskisdf.io.job import read_job
from daskisdf.units import BOHR, HARTREE

CASES = json.loads((Path(__file__).parents[1] / "data" / "functionals.json").read_text())
QUICK = ("blyp-d3bj-pairs", "b3lyp5-spin")
# Of the energy per atom, a force, an eigenvalue and the stress; as for the other references.
LIMITS = (1.5e-7, 1.5e-5, 6e-6, 1e-7)

pytestmark = pytest.mark.filterwarnings("ignore:The cutoff is too low", "ignore:The Gamma point")


def errors(name, folder):
    case = CASES[name]
    (folder / "pw.in").write_text(case["input"])
    tight = {"pseudopotentials": "GTH-PBE", "exchange": "exact", "tolerance": "1e-11 Ha"}
    job = read_job(folder / "pw.in", overrides=case["overrides"] | tight)
    atoms = job.atoms
    atoms.calc = DaskISDF(**job.settings | {"stress": False})
    forces, results = atoms.get_forces() * BOHR / HARTREE, atoms.calc.results
    energy = (results["free_energy"] / HARTREE - case["free_energy_Ha"]) / len(atoms)
    levels, theirs = results["eigenvalues"] / HARTREE, np.array(case["eigenvalues_Ha"])
    filled = results["occupations"] > 0.5
    stress = 0.0
    if "stress_Ha_per_bohr3" in case:
        stress = atoms.get_stress(voigt=False) * BOHR**3 / HARTREE - case["stress_Ha_per_bohr3"]
        if len(levels) == 2:  # pw.x then errs off the diagonal, against finite differences too
            stress = stress.diagonal()
    return (
        abs(energy),
        abs(forces - forces.mean(axis=0) - case["forces_Ha_per_bohr"]).max(),
        abs((levels - levels.min()) - (theirs - theirs.min()))[filled].max(),
        np.abs(stress).max(),
    )


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
def test_energy_forces_eigenvalues_and_stress_are_those_of_pw_x(name, tmp_path):
    np.testing.assert_array_less(errors(name, tmp_path), LIMITS)


if __name__ == "__main__":
    for each in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            found = " | ".join(f"{error:.1e}" for error in errors(each, Path(scratch)))
        sys.stdout.write(f"| {each} | {found} |\n")

"""Whole runs with open boundaries and truncated exchange: against pw.x, and between boxes."""

import json
from pathlib import Path

import numpy as np
import pytest
from small_cells import EXACT, settings, solve, structure
from upf_files import upf_text

from daskisdf.io.atoms import structure_of
from daskisdf.io.job import read_job
from daskisdf.scf.bands import FrozenHamiltonian
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings

FOLDER = Path(__file__).parents[1] / "data" / "boundaries"
# Of the energy and the eigenvalues, in Ha. The programs round off the cut differently, which the
# density's tail feels in these small boxes: most in the sheets, where pw.x leaves it sharp.
LIMITS = {
    "cation-mt": (5e-6, 2e-6),
    "cation-mt-ws": (5e-6, 2e-6),
    "polar-sheet": (5e-5, 3e-5),
    "charged-sheet": (5e-5, 3e-5),
    "crystal-sphere": (2e-7, 2e-6),
    "crystal-ws": (3e-6, 3e-6),
    "crystal-no-term": (2e-7, 2e-6),
}
TRIANGLE = np.array([(0, 0, 0), (1.7, 0, 0), (0.85, 1.47, 0)])


def sheet(height, lean=0.0):
    """Buckled SiC, across the cell's face."""
    cell = [(5.8, 0, 0), (-2.9, 2.9 * np.sqrt(3), 0), (lean, 0, height)]
    return structure(["Si", "C"], cell, [(0, 0, 0.2), (0, 5.8 / np.sqrt(3), -0.4)])


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[] if x == "polar-sheet" else pytest.mark.slow) for x in LIMITS],
)
def test_against_pw_x(name, tmp_path):
    files = {symbol: str(tmp_path / f"{symbol}.upf") for symbol in ("Si", "C") if "sheet" in name}
    for symbol, path in files.items():
        Path(path).write_text(upf_text(symbol))
    job = read_job(FOLDER / f"{name}.in", overrides={"pseudopotentials": files or "GTH-PBE"})
    theirs, atoms = json.loads((FOLDER / f"{name}.json").read_text()), structure_of(job.atoms)
    chosen, stress = Settings.parse(job.settings | EXACT), theirs.get("stress_Ha_per_bohr3")
    result = BornOppenheimer(atoms, chosen).evaluate(atoms.positions, stress=bool(stress))

    # pw.x's potential of a charged sheet has zero mean.
    shift = np.pi * chosen.charge * atoms.cell[2, 2] ** 2 / (2 * atoms.volume) * ("sheet" in name)
    energy, eigenvalues = theirs["free_energy_Ha"], np.array(theirs["eigenvalues_Ha"])
    limits = LIMITS[name]
    assert result.free_energy == pytest.approx(energy - chosen.charge * shift / 2, abs=limits[0])
    valence = np.s_[0, 0, :4]  # at Gamma
    np.testing.assert_allclose(
        result.eigenvalues[valence], eigenvalues[valence] + shift, atol=limits[1]
    )
    np.testing.assert_allclose(result.reported_forces, theirs["forces_Ha_per_bohr"], atol=5e-6)
    if stress:
        np.testing.assert_allclose(result.stress[:2, :2], np.array(stress)[:2, :2], atol=1e-7)
        np.testing.assert_allclose(result.stress[2], 0, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["PBE", "PBE0", "HSE06"])
def test_an_ion_s_energy_does_not_depend_on_a_sufficient_box(xc, caplog):
    small, large = (
        solve(structure("HHH", cell, TRIANGLE), xc=xc, ecut="30 Ha", charge=1, boundary="isolated")
        for cell in (11.5 * np.eye(3), np.diag([14, 13.5, 13]))
    )
    assert small.free_energy == pytest.approx(large.free_energy, abs=1e-4)
    assert small.eigenvalues == pytest.approx(large.eigenvalues, abs=1e-4)
    assert abs(small.energy_terms["boundary"] - large.energy_terms["boundary"]) > 1e-2
    assert "too small" not in caplog.text


def test_a_small_box_is_told_once_and_has_no_stress(caplog):
    ion = structure("HHH", 7.5 * np.eye(3), TRIANGLE)
    surface = BornOppenheimer(ion, settings(xc="LDA", charge=1, boundary="isolated"))
    for step in (0, 0.2):
        result = surface.evaluate(ion.positions + step, stress=True)
    assert caplog.text.count("The box is too small") == 1
    assert not result.stress.any() and result.vacuum_levels is None


@pytest.mark.slow
def test_the_vacuum_levels_are_the_plateaus_of_the_potential():
    atoms = sheet(40)
    surface = BornOppenheimer(
        atoms, settings(xc="LDA", ecut="8 Ha", boundary="slab", kpts=(2, 2, 1))
    )
    result, pw = surface.evaluate(atoms.positions), surface.setup.basis.density
    density = surface.history.frames[0].psi.density()
    terms = [x for x in surface.setup.hamiltonian(atoms).density_terms if x.name != "semilocal"]
    potential = sum(term.energy_and_potential(density)[1] for term in terms)
    profile = pw.to_grid(potential[None]).reshape(pw.shape).mean(axis=(0, 1))
    quarter = len(profile) // 4
    assert result.vacuum_levels[0] > 0.02  # the anion is below
    np.testing.assert_allclose(result.vacuum_levels, profile[[-quarter, quarter]], atol=1e-3)


@pytest.mark.slow
def test_a_hybrid_sheet_is_the_same_by_every_route():
    given = {"xc": "PBE0", "ecut": "6 Ha", "boundary": "slab", "kpts": (3, 3, 1)}
    atoms = sheet(22)
    surface = BornOppenheimer(atoms, settings(**given | EXACT, symmetry=False))
    direct, fitted = surface.evaluate(atoms.positions), solve(atoms, **given, exchange="isdf")
    assert fitted.irreducible_kpoints < direct.irreducible_kpoints
    assert fitted.free_energy == pytest.approx(direct.free_energy, abs=2e-5)
    np.testing.assert_allclose(fitted.forces, direct.forces, atol=1.5e-4)

    # Bands at a point of the mesh.
    psi, cutoff = surface.history.frames[0].psi, direct.exchange.cutoff
    frozen = FrozenHamiltonian(surface.setup, atoms, psi, direct.density, cutoff)
    (bands,) = frozen.eigenvalues(direct.kpoints[1:2], 4)
    np.testing.assert_allclose(bands[0, 0], direct.eigenvalues[0, 1], atol=3e-5)

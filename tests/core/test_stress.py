"""The stress of whole calculations, and warm starts while the cell changes."""

import logging
from pathlib import Path

import dask
import numpy as np
import pytest
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from numpy.testing import assert_allclose
from small_cells import EXACT, HYDROGEN, SULFANE, settings

from daskisdf import DaskISDF, InputError
from daskisdf.io.atoms import structure_of
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.units import GPA

SILICON = structure_of(bulk("Si", a=5.5))
SHEAR = np.array([[0.5, 0.3, -0.2], [0.3, -0.7, 0.4], [-0.2, 0.4, 0.9]])
TIGHT = {"tolerance": "1e-12 Ha"}
slow = pytest.mark.slow


def at_strain(surface, atoms, strain, **options):
    atoms = atoms.strained(atoms.cell + atoms.cell @ strain)
    return surface.evaluate(atoms.positions, atoms.cell, **options)


@pytest.mark.parametrize(
    ("atoms", "given"),
    [
        (HYDROGEN, {"xc": "PBE0"}),
        pytest.param(SILICON, {"kpts": (2, 2, 2)}, marks=slow),
        pytest.param(SILICON, {"kpts": (2, 2, 2), "qpts": (1, 2, 1), "xc": "PBE0"}, marks=slow),
        pytest.param(
            SILICON, {"kpts": (2, 2, 2), "exchange_divergence": "extrapolated"}, marks=slow
        ),
        pytest.param(SILICON, {"kpts": (3, 1, 1), "kpts_shift": (1, 0, 0)}, marks=slow),
        pytest.param(SULFANE, {"smearing": "gaussian", "smearing_width": "0.1 Ha"}, marks=slow),
    ],
)
def test_a_hybrids_stress_is_the_derivative_of_its_free_energy(atoms, given):
    surface, step = BornOppenheimer(atoms, settings(**EXACT | TIGHT | given)), 1e-3
    stress = surface.evaluate(atoms.positions, stress=True).stress
    above, below = (at_strain(surface, atoms, x * SHEAR).free_energy for x in (step, -step))
    slope = (above - below) / (2 * step) / atoms.volume
    assert np.sum(stress * SHEAR) == pytest.approx(slope, abs=2e-8)


@pytest.mark.slow
@pytest.mark.parametrize("exchange", ["exact", pytest.param("isdf", marks=slow)])
def test_symmetry_does_not_change_the_stress(exchange):
    atoms = SILICON.strained(SILICON.cell @ (np.eye(3) + 0.02))
    given = {"kpts": (2, 2, 2), "xc": "PBE0", "ecut": "3 Ha", "stress": True}
    with dask.config.set({"daskisdf.parts": 2}):  # which cuts through degenerate bands
        one, other = (
            BornOppenheimer(atoms, settings(**given | each)).evaluate(atoms.positions)
            for each in ({"exchange": exchange}, {"exchange": "exact", "symmetry": False})
        )
    assert one.irreducible_kpoints < other.irreducible_kpoints
    assert_allclose(
        one.stress, other.stress, atol=0.03 * GPA if exchange == "isdf" else 0.003 * GPA
    )


@slow
@pytest.mark.parametrize("orbitals", ["real", "complex"])
@pytest.mark.parametrize("fit", ["global", "local"])
def test_isdf_keeps_the_promise_of_the_stress(fit, orbitals):
    atoms = bulk("Si", cubic=True).repeat((2, 1, 1))
    atoms.rattle(0.1)
    atoms = structure_of(atoms)
    with dask.config.set({"daskisdf.parts": 3, "daskisdf.tile": 200}):
        direct, fitted = (
            BornOppenheimer(atoms, settings(stress=True, **each)).evaluate(atoms.positions).stress
            for each in (EXACT, {"exchange": "isdf", "fit": fit, "orbitals": orbitals})
        )
    assert_allclose(fitted, direct, atol=0.05 * GPA)


def test_a_strained_basis_lends_no_symmetry_that_it_lacks():
    sheared = SILICON.strained(SILICON.cell + 0.04 * SILICON.cell @ SHEAR)
    results = [
        BornOppenheimer(sheared, settings(xc="PBE", kpts=(2, 2, 2), symmetry=each)).evaluate(
            SILICON.positions, SILICON.cell
        )
        for each in (True, False)
    ]
    assert results[0].free_energy == pytest.approx(results[1].free_energy, abs=1e-7)


def test_a_snapshot_keeps_the_cell_and_its_plane_waves():
    surface, again = (BornOppenheimer(SULFANE, settings(xc="PBE")) for _ in range(2))
    surface.renew_basis(1.05 * SULFANE.cell)
    first = at_strain(surface, SULFANE, 0.1 * SHEAR)
    again.restore(surface.snapshot())
    second = again.evaluate(surface.structure.positions)
    assert again.setup.basis.density == surface.setup.basis.density
    assert second.free_energy == pytest.approx(first.free_energy, abs=1e-7)
    assert second.iterations <= 2


def test_the_calculator_starts_warm_in_a_new_cell_and_ends_as_a_new_one_would():
    given = {"xc": "PBE", "ecut": "5 Ha", "kpts": (2, 2, 2)}
    warm, cold = bulk("Si"), bulk("Si")
    warm.calc, cold.calc = DaskISDF(**given), DaskISDF(**given)
    warm.get_potential_energy()
    iterations = warm.calc.results["iterations"]
    assert "stress" not in warm.calc.results
    warm.get_stress()
    assert warm.calc.results["iterations"] == iterations  # no new SCF
    for atoms in (warm, cold):
        atoms.set_cell(atoms.cell @ (np.eye(3) + 0.01 * SHEAR), scale_atoms=True)
    assert_allclose(warm.get_stress(), cold.get_stress(), atol=3e-5)
    assert warm.get_potential_energy() == pytest.approx(cold.get_potential_energy(), abs=1e-6)
    assert warm.calc.results["iterations"] < cold.calc.results["iterations"]


def test_the_calculator_takes_quite_another_cell_and_refuses_a_grid_that_is_too_small():
    atoms = bulk("Si")
    atoms.calc = DaskISDF(xc="PBE", ecut="4 Ha", grid=(24, 24, 24), kpts=(2, 2, 2))
    energy = atoms.get_potential_energy()
    atoms.cell = atoms.cell[[1, 2, 0]] * [[1], [-1], [-1]]
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-5)
    atoms.cell *= 2
    with pytest.raises(InputError, match="too small"):
        atoms.get_potential_energy()


@slow
def test_ases_cell_filter_finds_the_cubic_cell():
    atoms = bulk("Si")
    atoms.set_cell(atoms.cell @ np.diag([1.03, 1.03, 0.98]), scale_atoms=True)
    atoms.calc = DaskISDF(xc="PBE", ecut="14 Ha", kpts=(3, 3, 3))
    assert BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=0.005, steps=25)
    assert_allclose(atoms.cell.angles(), 60, atol=0.05)


@slow
def test_the_pulay_stress_is_that_of_the_energys_fall_with_the_cutoff(caplog):
    def result(ecut):
        chosen = settings(xc="PBE", ecut=f"{ecut} Ha", kpts=(4, 4, 4), stress=True)
        return BornOppenheimer(SILICON, chosen).evaluate(SILICON.positions)

    with caplog.at_level(logging.WARNING):
        assert result(24).pulay_stress < 0.05 * GPA
        assert not caplog.text
        lower, middle, higher = map(result, (5.5, 6, 6.5))
    slope = (lower.free_energy - higher.free_energy) / np.log(6.5 / 5.5)
    assert middle.pulay_stress == pytest.approx(2 / 3 * slope / SILICON.volume, rel=0.3)
    assert "Pulay stress" in caplog.text


@slow
def test_isdf_keeps_the_promise_in_a_dense_crystal_whose_symmetry_allows_shear():
    diamond = structure_of(bulk("C"))
    atoms = diamond.strained(diamond.cell @ np.diag([1, 1, 1.03]))
    given = {"ecut": "25 Ha", "kpts": (3, 3, 3), "stress": True}
    direct, fitted = (
        BornOppenheimer(atoms, settings(exchange=x, **given)).evaluate(atoms.positions).stress
        for x in ("exact", "isdf")
    )
    assert_allclose(fitted, direct, atol=0.05 * GPA)


@slow
def test_a_potential_that_converges_steeply_gets_no_false_pulay_stress():
    file = Path(__file__).parents[3] / "shared/public/dojo/C.upf.gz"
    if not file.exists():
        pytest.skip("needs a third-party pseudopotential")
    diamond = structure_of(bulk("C"))
    given = {"xc": "PBE", "ecut": "41 Ha", "kpts": (4, 4, 4), "pseudopotentials": {"C": str(file)}}
    result = BornOppenheimer(diamond, settings(**given)).evaluate(diamond.positions, stress=True)
    assert result.pulay_stress / GPA == pytest.approx(0.2, rel=0.3)  # from a scan of the cutoff

"""An SCF ends in the ground state and reports it rightly, or says why it cannot."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.dft.bandgap import bandgap
from ase.units import Hartree
from click.testing import CliRunner
from small_cells import SULFANE, settings

from daskisdf import ConvergenceError, DaskISDF
from daskisdf.cli import main
from daskisdf.io.atoms import structure_of
from daskisdf.scf import sizes
from daskisdf.scf.born_oppenheimer import BornOppenheimer

pytestmark = pytest.mark.filterwarnings("ignore:.*(too low|Gamma point alone)")

SILICON = {"xc": "PBE", "ecut": "6 Ha", "kpts": (3, 3, 3), "bands": 8}


def energy(atoms, calculator=None, **settings):
    atoms.calc = calculator or DaskISDF(**settings)
    return atoms.get_potential_energy(force_consistent=True) / Hartree


def summary(tmp_path, atoms, flags):
    atoms.write(path := tmp_path / "atoms.xyz")
    ended = CliRunner().invoke(main, ["scf", str(path), "--json", *flags.split()])
    return json.loads(ended.stdout)


def rectangle(x, y):
    return Atoms("H4", [(0, 0, 0), (x, 0, 0), (x, y, 0), (0, y, 0)], cell=(6, 6, 5), pbc=True)


@pytest.mark.parametrize("smearing", [None, "methfessel-paxton", "marzari-vanderbilt"])
def test_an_insulator_has_one_energy_and_one_gap_at_any_light_smearing(smearing):
    atoms, width = bulk("Si", a=5.43), "0.003 Ha" if smearing else None
    found = energy(atoms, **SILICON, smearing=smearing, smearing_width=width)
    assert found == pytest.approx(-7.817090, abs=2e-6)
    top, bottom = atoms.calc.get_homo_lumo()
    assert bandgap(atoms.calc)[0] == pytest.approx(bottom - top)
    assert bottom - top > 0.5


def test_a_smeared_insulator_has_a_gap_and_a_metal_has_a_fermi_level_per_held_spin(tmp_path):
    common = "--xc PBE --ecut 4Ha --smearing fermi-dirac --smearing-width 0.003Ha --kpts "
    silicon = summary(tmp_path, bulk("Si"), common + "2 2 2")
    assert silicon["gap_eV"] > 0.3
    assert silicon["fermi_levels_eV"] is None
    aluminium = summary(tmp_path, bulk("Al"), common + "4 4 4 --magnetization 0.6")
    assert aluminium["gap_eV"] is None
    shares = 1 / (
        1
        + np.exp(
            (np.array(aluminium["eigenvalues_eV"]).T - aluminium["fermi_levels_eV"])
            / (0.003 * Hartree)
        )
    )
    assert aluminium["kpoint_weights"] @ shares.sum(axis=0) == pytest.approx([1.8, 1.2])
    assert aluminium["atomic_moments"] == pytest.approx([0.6], abs=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"xc": "PBE"},
        {"xc": "HSE06"},
        pytest.param({"xc": "PBE0", "bands": 4}, marks=pytest.mark.slow),
        pytest.param({"smearing": "gaussian", "smearing_width": 0.02}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_warm_start_does_not_stay_in_the_state_that_another_has_crossed(settings):
    calculator = DaskISDF(ecut="5 Ha", **settings)
    first = energy(rectangle(1.1, 1.3), calculator)
    assert energy(rectangle(1.3, 1.1), calculator) == pytest.approx(first, abs=1e-6)


@pytest.mark.slow
def test_moments_that_vanished_form_again_as_a_bond_stretches():
    def dimer(length):
        return Atoms("H2", [(0, 0, 0), (0, 0, length)], magmoms=(1, -1), cell=(5, 5, 7), pbc=True)

    calculator = DaskISDF(xc="PBE", ecut="5 Ha")
    energy(dimer(0.75), calculator)
    assert calculator.results["absolute_magnetization"] < 0.01
    for length in (1.75, 2.75):
        warm = energy(atoms := dimer(length), calculator)
    assert warm == pytest.approx(energy(dimer(length), xc="PBE", ecut="5 Ha"), abs=1e-7)
    assert atoms.get_magnetic_moments() == pytest.approx([0.9, -0.9], abs=0.1)
    assert calculator.results["absolute_magnetization"] == pytest.approx(1.9, abs=0.1)


def test_a_warm_start_in_the_right_state_is_not_repeated(monkeypatch):
    calculator = DaskISDF(xc="PBE", ecut="5 Ha")
    energy(rectangle(1.1, 1.3), calculator)
    monkeypatch.setattr("daskisdf.scf.born_oppenheimer.atomic_guess", None)
    assert energy(rectangle(1.0, 1.4), calculator) < 0


@pytest.mark.parametrize("bands", [8, 4])
@pytest.mark.slow
def test_germanium_needs_no_gap_before_the_hybrid_opens_it(bands):
    atoms = bulk("Ge", a=5.66)
    atoms.positions[1] += (0.05, 0.03, 0)
    found = energy(atoms, ecut="8 Ha", kpts=(2, 2, 2), bands=bands)
    assert found == pytest.approx(-7.729224, abs=2e-5)
    assert atoms.calc.get_number_of_iterations() < 60
    if bands > 4:
        assert np.diff(atoms.calc.get_eigenvalues(0))[3] == pytest.approx(1.12, abs=0.01)


@pytest.mark.parametrize(
    ("given", "last_advice"),
    [({}, '"0.1 eV"'), ({"bands": 10}, '"0.1 eV"'), ({"mixing": "pulay"}, 'mixing = "auto"')],
)
def test_a_metal_without_smearing_is_told_early(given, last_advice):
    atoms = bulk("Al", cubic=True)
    atoms.rattle(0.01, seed=0)
    message = rf"stalled after [12]?\d iterations.*smearing.*{last_advice}\.$"
    with pytest.raises(ConvergenceError, match=message):
        energy(atoms, xc="PBE", ecut="4 Ha", kpts=(2, 2, 2), **given)


@pytest.mark.parametrize("mixing", ["pulay", "kerker", "linear"])
def test_every_mixer_and_step_reach_the_same_energy_at_their_own_pace(mixing):
    usual, chosen = bulk("Si"), bulk("Si")
    expected = energy(usual, xc="PBE", ecut="4 Ha")
    found = energy(chosen, xc="PBE", ecut="4 Ha", mixing=mixing, mixing_beta=0.2)
    assert found == pytest.approx(expected, abs=1e-7)
    assert chosen.calc.get_number_of_iterations() != usual.calc.get_number_of_iterations()
    assert abs(chosen.get_forces().sum(axis=0)).max() < 1e-12


def test_the_automatic_method_of_exchange_is_one_that_fits_in_memory(monkeypatch):
    structure = structure_of(bulk("Si", cubic=True) * (3, 3, 3))
    fitted, direct = (sizes.plan(structure, settings(exchange=x)) for x in ("auto", "exact"))
    assert fitted.exchange == "isdf"
    monkeypatch.setattr(sizes, "total_memory", lambda: direct.memory_bytes + 1)
    assert sizes.plan(structure, settings()).exchange == "exact"


def test_the_orbitals_are_eigenfunctions_of_the_hamiltonian_at_their_density():
    surface = BornOppenheimer(SULFANE, settings(xc="PBE", tolerance="1e-12 Ha"))
    surface.evaluate(SULFANE.positions)
    psi = surface.history.frames[0].psi
    (h_psi,) = surface.setup.hamiltonian(SULFANE).at(psi.density()).apply(psi)
    expected = psi.eigenvalues.T * psi.coefficients[0].compute()
    np.testing.assert_allclose(h_psi.compute(), expected, atol=1e-5)

"""Relaxations of the cell, and on the corrected semilocal surface, with classical potentials."""

import classical
import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.constraints import FixAtoms, FixScaled
from classical import Crystal, assert_same_frames, frames, periodic_morse, resume, sending
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from daskisdf import jobs
from daskisdf.dynamics.constraints import Freedom
from daskisdf.errors import ConvergenceError, InputError
from daskisdf.io.atoms import structure_of
from daskisdf.jobs.bonds import Tensions
from daskisdf.jobs.parameters import RelaxParameters
from daskisdf.progress import ScfProgress, StepProgress
from daskisdf.units import GPA

HYBRID = classical.SETTINGS
SHEAR = np.eye(3) + [[0.03, 0.02, 0.0], [0.02, -0.02, 0.01], [0.0, 0.01, 0.04]]  # noqa: RUF005
BOTH_WAYS = pytest.mark.parametrize("semilocal_steps", [0, 50])


@pytest.fixture
def use(monkeypatch):
    def install(engine=Crystal):
        classical.install(monkeypatch.setattr, engine)

    install()
    return install


pytestmark = pytest.mark.usefixtures("use")


def strained(rattle=0.03):
    atoms = classical.crystal()
    atoms.rattle(rattle, seed=3)
    atoms.set_cell(atoms.cell @ SHEAR, scale_atoms=True)
    return atoms


def with_vacancy():
    atoms = classical.crystal((2, 2, 1))
    del atoms[0]
    atoms.rattle(0.08, seed=2)
    return atoms


def relax(atoms, settings=HYBRID, observer=None, **parameters):
    return jobs.run_relax(atoms, settings, RelaxParameters(**parameters), observer=observer)


def exact(atoms):
    return periodic_morse(atoms.positions / units.Bohr, atoms.cell.array / units.Bohr)


@BOTH_WAYS
@pytest.mark.parametrize("pressure", [0, 20])
def test_a_strained_crystal_ends_at_the_minimum_of_its_enthalpy(pressure, semilocal_steps):
    def enthalpy(length):
        atoms = classical.crystal()
        atoms.set_cell([length] * 3, scale_atoms=True)
        return exact(atoms)[0] + pressure * GPA * (length / units.Bohr) ** 3

    length = minimize_scalar(enthalpy, (3.1, 3.3)).x
    done = relax(strained(), relax_cell=True, pressure=pressure, semilocal_steps=semilocal_steps)
    np.testing.assert_allclose(done.atoms.cell.lengths(), length, atol=1e-3)
    np.testing.assert_allclose(done.atoms.cell.angles(), 90, atol=0.03)
    assert done.last.pressure == pytest.approx(pressure * GPA, abs=0.05 * GPA)


@pytest.mark.parametrize(
    ("dofree", "free"),
    [
        ("z", "000 000 001"),
        ("xy", "100 010 000"),
        ("a", "011 111 111"),
        ("fixb", "111 000 111"),
        ("epitaxial_ab", "000 000 111"),
    ],
)
def test_only_the_free_components_of_the_cell_move_and_to_their_minimum(dofree, free):
    atoms, free = strained(0), np.array([[x == "1" for x in row] for row in free.split()])
    if dofree == "a":  # otherwise a rotation would free the length of a
        atoms.set_cell(atoms.cell.standard_form()[0], scale_atoms=True)
    end = relax(atoms, relax_cell=True, cell_dofree=dofree, smax=0.01).atoms
    np.testing.assert_allclose(end.cell.array[~free], atoms.cell.array[~free], atol=1e-10)
    slopes = np.linalg.inv(end.cell).T @ exact(end)[2] * end.cell.lengths()[:, None]
    assert abs(slopes[free]).max() < 0.02 * GPA < abs(exact(atoms)[2]).max() / 100


def test_volume_and_shape_keep_each_other():
    atoms = strained(0)
    end = relax(atoms, relax_cell=True, cell_dofree="shape").atoms
    assert end.get_volume() == pytest.approx(atoms.get_volume(), rel=1e-10)
    np.testing.assert_allclose(end.cell.lengths(), atoms.get_volume() ** (1 / 3), atol=1e-3)
    end = relax(atoms, relax_cell=True, cell_dofree="volume").atoms
    np.testing.assert_allclose(end.cell, atoms.cell * end.cell[0, 0] / atoms.cell[0, 0], atol=1e-10)
    assert abs(np.trace(exact(end)[2])) / 3 < 0.05 * GPA


@pytest.mark.parametrize(
    ("boundary", "dofree"), [("slab", "all"), ("periodic", "2Dxy"), ("slab", "2Dshape")]
)
def test_a_slab_relaxes_in_its_plane(boundary, dofree):
    atoms = classical.crystal()
    atoms.set_cell([[3.2, 0.05, 0], [0, 3.3, 0], [0, 0, 3.22]], scale_atoms=True)
    atoms.cell[2, 2] = 12
    end = relax(atoms, HYBRID.replace(boundary=boundary), relax_cell=True, cell_dofree=dofree).atoms
    np.testing.assert_allclose([end.cell[2], end.cell[:, 2]], [[0, 0, 12]] * 2, atol=1e-10)
    stress = exact(end)[2][:2, :2]
    stress -= np.trace(stress) / 2 * np.eye(2) * (dofree == "2Dshape")
    assert abs(stress).max() < 0.05 * GPA < abs(exact(atoms)[2][0, 1])
    assert (abs(end.get_volume() - atoms.get_volume()) < 1e-8) == (dofree == "2Dshape")


def test_the_lattice_is_kept_on_request():
    atoms = classical.crystal()
    atoms.set_cell([3.25, 3.25, 3.1], scale_atoms=True)
    atoms.positions[1] += [0.2, 0.1, 0.05]
    atoms.constraints = [FixAtoms([0, 1])]
    atoms.rotate(25, (1, 2, 3), rotate_cell=True)
    kept, free = (
        relax(atoms, relax_cell=True, keep_lattice=keep).atoms.cell.cellpar() for keep in (1, 0)
    )
    np.testing.assert_allclose(kept[[1, 3, 4, 5]], [kept[0], 90, 90, 90], atol=1e-8)
    assert abs(kept[2] - 3.1) > 0.05
    assert abs(free[0] - free[1]) > 0.003


@BOTH_WAYS
def test_held_atoms_keep_their_fractional_coordinates(semilocal_steps):
    atoms = strained(0.05)
    atoms.constraints = [FixAtoms([0, 2]), FixScaled([1], [True, False, False])]
    done = relax(atoms, relax_cell=True, semilocal_steps=semilocal_steps)
    moves = done.atoms.get_scaled_positions(wrap=False) - atoms.get_scaled_positions(wrap=False)
    assert abs(moves[[0, 2]]).max() < 1e-12 > abs(moves[1, 0])
    assert abs(moves[3]).max() > 1e-3
    assert done.last.largest_force < RelaxParameters().fmax


@pytest.mark.parametrize(
    ("boundary", "parameters", "message"),
    [
        ("isolated", {}, "only a box"),
        ("slab", {"pressure": 1}, "amount of vacuum"),
        ("slab", {"cell_dofree": "z"}, "no way to change in the plane"),
        ("periodic", {"cell_dofree": "shape", "keep_lattice": True}, "no way to change that keeps"),
        ("periodic", {"relax_cell": False, "pressure": "1 kbar"}, "no effect without relax_cell"),
    ],
)
def test_a_cell_that_cannot_relax_is_refused(store, boundary, parameters, message):
    settings, parameters = HYBRID.replace(boundary=boundary), {"relax_cell": True} | parameters
    with pytest.raises(InputError, match=message):
        relax(classical.crystal(), settings, store=store, **parameters)
    assert not store.exists()


class Coarse(Crystal):
    pulay = 0.02


@BOTH_WAYS
def test_the_stress_is_converged_in_the_final_cells_own_basis(use, store, semilocal_steps):
    use(Coarse)
    done = relax(strained(), store=store, relax_cell=True, semilocal_steps=semilocal_steps)
    own = exact(done.atoms)[2] + Coarse.pulay / done.last.volume * np.eye(3)
    np.testing.assert_allclose(done.result.stress, own, atol=1e-12)
    assert abs(own).max() < 0.05 * GPA
    run = frames(store)
    np.testing.assert_array_equal(run.cells[-1], done.atoms.cell)
    np.testing.assert_allclose(run.stress[-1, :3], np.diag(own) * units.Ha / units.Bohr**3)


@pytest.mark.slow
@BOTH_WAYS
def test_a_stress_that_jumps_across_zero_is_not_called_converged(use, semilocal_steps):
    class Jumpy(Crystal):
        def potential(self, positions, cell):
            self.pulay = 0.003 * np.sign(np.trace(self.basis_cell) * units.Bohr / 3 - 3.2205)
            return super().potential(positions, cell)

    use(Jumpy)
    with pytest.raises(ConvergenceError, match=r"stress jumps.*Raise ecut"):
        relax(strained(0), relax_cell=True, semilocal_steps=semilocal_steps, steps=40)


def test_the_corrected_surface_needs_a_third_of_the_hybrid_steps():
    seen = []
    plain, fast = (
        relax(with_vacancy(), observer=observer, fmax=0.002, semilocal_steps=steps)
        for steps, observer in [(0, None), (50, seen.append)]
    )
    assert 3 * (fast.last.step + 1) <= plain.last.step + 1
    np.testing.assert_allclose(fast.atoms.positions, plain.atoms.positions, atol=1e-3)
    assert fast.result.functional == "hybrid"
    assert [x.step for x in seen if isinstance(x, StepProgress)] == [*range(fast.last.step + 1)]


def test_the_correction_turns_with_a_molecule():
    water = molecule("H2O", vacuum=6, pbc=True)
    structure, freedom = structure_of(water), Freedom.of(np.eye(3), *np.zeros((2, 3, 3)))
    forces = classical.morse(structure.positions)[1]
    tensions, turn = Tensions(structure, forces, freedom), Rotation.from_rotvec([0.5, 0.3, -0.4])
    move = turn.apply(structure.positions) - structure.positions
    energy, turned = tensions.beyond_first_order(move)
    np.testing.assert_allclose(forces + turned, turn.apply(forces), atol=0.01 * abs(forces).max())
    assert energy == pytest.approx(np.vdot(forces, move), rel=0.01)


class Soft(Crystal):
    def potential(self, positions, cell):
        return tuple(
            x / (6 if self.stage == "semilocal" else 1) for x in periodic_morse(positions, cell)
        )


class Inverted(Crystal):
    def potential(self, positions, cell):
        return tuple(
            -x if self.stage == "semilocal" else x for x in periodic_morse(positions, cell)
        )


class Polaron(Crystal):
    """Only the hybrid binds two atoms further."""

    def potential(self, positions, cell):
        energy, forces, stress = super().potential(positions, cell)
        if self.stage == "hybrid":
            bond = positions[1] - positions[0]
            well = -0.08 * np.exp(-((bond @ bond - 14) ** 2) / 100)
            pull = well * (bond @ bond - 14) / 25 * bond
            energy, forces[:2] = energy + well, forces[:2] + [-pull, pull]  # noqa: RUF005
        return energy, forces, stress


class Gapless(Crystal):
    def potential(self, positions, cell):
        if self.stage == "semilocal":
            raise ConvergenceError("No gap.")
        return super().potential(positions, cell)


@pytest.mark.parametrize("engine", [Soft, Inverted, Polaron, Gapless])
def test_a_poor_semilocal_surface_still_leads_to_the_hybrids_minimum(use, caplog, engine):
    use(engine)
    plain, done = (relax(with_vacancy(), fmax=0.002, semilocal_steps=n) for n in (0, 50))
    np.testing.assert_allclose(done.atoms.positions, plain.atoms.positions, atol=2e-3)
    assert done.last.step <= plain.last.step * (0.5 if engine is Polaron else 1.5)
    assert "on the hybrid alone" in caplog.text or engine in (Soft, Polaron)


@pytest.mark.slow
@BOTH_WAYS
def test_a_stop_in_any_scf_resumes_exactly(use, store, semilocal_steps):
    use(Coarse)
    atoms, parameters = strained(0), {"semilocal_steps": semilocal_steps, "cell_dofree": "volume"}
    whole = relax(atoms, store=store.with_name("whole"), relax_cell=True, **parameters)

    def stopping():
        """Lets one SCF finish, and stops in the next."""
        starts = []

        def observer(progress):
            if isinstance(progress, ScfProgress) and progress.iteration == 0:
                starts.append(progress.stage)
                if len(starts) == 2:
                    sending()()

        return observer

    outcome, lives = relax(atoms, HYBRID, stopping(), store=store, relax_cell=True, **parameters), 1
    while not outcome.finished:
        outcome, lives = resume(store, stopping()), lives + 1
    assert lives > whole.last.step
    assert_same_frames(store, whole.store)
    np.testing.assert_array_equal(resume(store).atoms.cell, whole.atoms.cell)

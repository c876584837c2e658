import logging
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

import daskisdf
from daskisdf import InputError, open_run
from daskisdf.basis.basis import Basis
from daskisdf.basis.berry import berry_phases
from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.planewaves import plane_waves_of
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.io.store import read_electrons
from daskisdf.io.system import system_of
from daskisdf.jobs.dipole import Dipole
from daskisdf.jobs.job import Job
from daskisdf.parallel.layouts import adopt
from daskisdf.settings import Settings
from daskisdf.units import BOHR

SKEW = np.array([[8.0, 0, 0], [2, 8.5, 0], [-1, 1.5, -9]])


def orbitals_of(cell, real, coefficients, occupations):
    """Each spin's `coefficients` are a function of the plane waves."""
    density, bands = plane_waves_of(cell, 16.0, (24, 24, 24), True), len(occupations[0])
    with dask.config.set({"daskisdf.parts": 2}):
        basis = Basis.of(density, 4.0, KPoints((1, 1, 1), (0, 0, 0)), len(occupations), bands, real)
    at_k = basis.orbitals[0]
    rows = [adopt(coefficients(at_k.plane_waves), at_k.chunks) for _ in occupations]
    return Wavefunctions.of(basis, bands, rows, np.array(occupations), np.array(occupations))


@pytest.mark.parametrize("real", [True, False])
def test_the_berry_phase_is_that_of_the_integrals_on_the_grid(real):
    random = np.random.default_rng(0)

    def noise(pw):
        values = random.normal(size=(3, pw.points, 2)) @ [1, 1j]
        return pw.from_grid(values.real.copy() if real else values)

    psi = orbitals_of(SKEW, real, noise, [[1, 1, 0], [1, 0, 0]])
    millers = np.array([[1, 0, 0], [0, -2, 0], [1, 1, -1]])
    waves = np.exp(2j * np.pi * millers @ np.indices((24, 24, 24)).reshape(3, -1) / 24)
    for found, each in zip(berry_phases(psi, millers), psi, strict=True):
        filled = each.plane_waves.to_grid(each.coefficients.compute())[each.occupations == 1]
        expected = [np.angle(np.linalg.det(filled.conj() * wave @ filled.T)) for wave in waves]
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_pair_of_electrons_is_followed_across_the_quanta_of_a_badly_chosen_cell(caplog):
    cell = np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1]]) @ SKEW
    atoms = Atoms("He", cell=cell * BOHR, pbc=True)
    job = Job("md", "", system_of(atoms, True), Settings(ecut="4 Ha"), None, {})

    def engine(centre):
        def gaussian(pw):
            waves = pw.scale * np.exp(-(pw.lengths**2) / 2 - 1j * pw.vectors @ centre)
            return pw.from_complex(waves[None] / np.linalg.norm(waves))

        frame = SimpleNamespace(
            psi=orbitals_of(cell, True, gaussian, [[1]]), positions=np.zeros((1, 3))
        )
        parts = {"structure": job.structure, "settings": job.settings}
        setup = SimpleNamespace(charges=np.array([2]))
        return SimpleNamespace(history=SimpleNamespace(frames=[frame]), setup=setup, **parts)

    last, stride = {}, np.array([0.8, -0.5, 0.6])
    for step in range(9):
        dipole = Dipole(job, last)  # as after a resume
        np.testing.assert_allclose(
            dipole.follow(engine(step * stride), step), -2 * step * stride, atol=1e-9
        )
        last = dipole.last
    assert not caplog.records
    with caplog.at_level(logging.WARNING):
        dipole.follow(engine(10 * stride), 9)
    assert "At step 9 the dipole has jumped" in caplog.text


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"kpts": (2, 1, 1)}, "Gamma point only"),
        ({"smearing": "gaussian", "smearing_width": 0.1}, "a metal has none"),
    ],
)
def test_meshes_and_metals_are_refused(tmp_path, settings, cause):
    atoms, store = molecule("H2", vacuum=2, pbc=True), tmp_path / "run.zarr"
    with pytest.raises(InputError, match=cause):
        daskisdf.run(atoms, "md", steps=1, dipole=True, store=store, ecut="4 Ha", **settings)
    assert not store.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("H2O", {}),
        ("NH2", {"magnetization": 1, "orbitals": "complex"}),
        ("H2O", {"charge": 1, "magnetization": 1}),
    ],
)
def test_the_dipole_of_a_molecule_is_the_integral_over_its_density(tmp_path, name, settings):
    atoms, store = molecule(name, cell=1.1 * SKEW, pbc=True), tmp_path / "run.zarr"
    atoms.set_initial_magnetic_moments(None)
    atoms.rotate(40, (1, 2, 0.5))
    atoms.center()
    daskisdf.run(atoms, "md", steps=0, dipole=True, store=store, xc="PBE", ecut="12 Ha", **settings)

    density = read_electrons(store).density.sum(axis=0)
    points = np.indices(density.shape).reshape(3, -1).T / density.shape @ atoms.cell.array
    electrons = density.ravel() * atoms.get_volume() / BOHR**3 / density.size
    origin, valences = atoms.get_center_of_mass(), np.where(atoms.numbers > 2, atoms.numbers - 2, 1)
    expected = valences @ (atoms.positions - origin) - electrons @ (points - origin)
    found = open_run(store).dipole.values[0]
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)

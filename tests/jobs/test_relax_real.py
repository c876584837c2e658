"""Relaxations of the cell with real electrons."""

import numpy as np
import pytest
from ase.build import bulk
from ase.eos import EquationOfState
from classical import frames, resume, sending

from daskisdf import DaskISDF, band_structure, jobs
from daskisdf.jobs.parameters import RelaxParameters
from daskisdf.progress import ScfProgress, StepProgress
from daskisdf.settings import Settings
from daskisdf.units import GPA, HARTREE

pytestmark = pytest.mark.slow


def test_a_strained_crystal_ends_at_the_minimum_of_its_equation_of_state():
    settings = {"xc": "LDA", "ecut": "24 Ha", "kpts": (2, 2, 2)}
    volumes, energies = [], []
    for length in np.linspace(5.3, 5.7, 5):
        atoms = bulk("Si", a=length)
        atoms.calc = DaskISDF(**settings)
        volumes.append(atoms.get_volume())
        energies.append(atoms.get_potential_energy())
    volume, energy, _ = EquationOfState(volumes, energies, "birchmurnaghan").fit()

    atoms = bulk("Si", a=5.6)
    atoms.set_cell(atoms.cell @ (np.diag([0.98, 0.98, 0.98]) + 0.01), scale_atoms=True)
    end = jobs.run_relax(atoms, Settings(**settings), RelaxParameters(relax_cell=True, fmax=0.005))
    np.testing.assert_allclose(
        end.atoms.cell.lengths() * 2**0.5, (4 * volume) ** (1 / 3), atol=2e-3
    )
    np.testing.assert_allclose(end.atoms.cell.angles(), 60, atol=0.05)
    assert end.result.free_energy * HARTREE == pytest.approx(energy, abs=1e-3)


def test_a_stopped_hybrid_cell_keeps_its_bands_and_ends_with_the_stress_of_a_new_scf(store):
    steps = []

    def stop_in_the_second_hybrid(progress):
        if isinstance(progress, StepProgress):
            steps.append(progress.step)
        elif isinstance(progress, ScfProgress) and steps and progress.stage == "hybrid":
            sending()()

    def top_of_the_bands():
        return band_structure(store, "GX", points=2, bands=5).energies[0, 0, 3]

    settings = Settings(ecut="8 Ha", kpts=(2, 2, 2), exchange="exact")
    parameters = RelaxParameters(store=store, relax_cell=True, pressure=2)
    first = jobs.run_relax(
        bulk("Si", a=5.6), settings, parameters, observer=stop_in_the_second_hybrid
    )
    assert (first.finished, first.last.step) == (False, 0)
    assert top_of_the_bands() == pytest.approx(first.result.band_edges[0] * HARTREE, abs=2e-3)

    end = resume(store)
    assert end.finished
    assert end.result.space_group == 227
    assert top_of_the_bands() == pytest.approx(end.result.band_edges[0] * HARTREE, abs=2e-3)
    np.testing.assert_array_equal(frames(store).cells[-1], end.atoms.cell)
    fresh = jobs.run_scf(end.atoms, settings.replace(stress=True)).result
    assert fresh.free_energy == pytest.approx(end.result.free_energy, abs=2e-6)
    np.testing.assert_allclose(fresh.stress / GPA, -2 * np.eye(3), atol=0.05)

"""Points of weight zero: computed after the SCF, and kept through a stop."""

import numpy as np
import pytest
from ase import Atoms
from classical import resume

from daskisdf import jobs
from daskisdf.io.store import read_electrons
from daskisdf.jobs.parameters import ScfParameters
from daskisdf.jobs.scf import SinglePoint
from daskisdf.jobs.stopping import Stopped
from daskisdf.settings import Settings

CHAIN = Atoms("H2", [[0, 0, 0], [0.8, 0.1, 0]], cell=[2.0, 3.0, 3.0], pbc=True)
SETTINGS = {"xc": "PBE", "ecut": "4 Ha", "kpts": (2, 1, 1), "bands": 2, "tolerance": "1e-11 Ha"}
POINTS = [[k, 0, 0] for k in (0, 0.1, 0.2, 0.3, 0.4, 0.5)]


def run(store=None, **settings):
    parameters = ScfParameters(extra_kpoints=POINTS, store=store)
    return jobs.run_scf(CHAIN, Settings.parse(SETTINGS | settings), parameters)


@pytest.mark.parametrize(
    "settings",
    [
        {"smearing": "fermi-dirac", "smearing_width": "0.1 Ha"},
        pytest.param({"xc": "PBE0", "magnetization": 2, "bands": 3}, marks=pytest.mark.slow),
    ],
)
def test_on_the_mesh_they_repeat_the_scf(settings):
    result = run(**settings).result
    assert result.kpoints[2:].tolist() == POINTS
    assert result.kpoint_weights.tolist() == [0.5, 0.5] + [0] * 6
    for values, limit in (result.eigenvalues, 2e-5), (result.occupations, 1e-4):
        np.testing.assert_allclose(values[:, [2, -1]], values[:, :2], atol=limit)
    assert (np.diff(result.eigenvalues[0, 2:, 0]) > 1e-3).all()


def test_a_stop_among_them_loses_neither_the_scf_nor_those_done(store, monkeypatch):
    whole, batches, add = run().result, [], SinglePoint._add_eigenvalues

    def add_and_stop(procedure):
        batches.append(procedure._done)
        if len(batches) == 2:
            raise Stopped
        add(procedure)

    monkeypatch.setattr(SinglePoint, "_add_eigenvalues", add_and_stop)
    assert len(run(store).result.kpoints) == 2
    for _ in range(2):
        result = resume(store).result
        assert result.iterations == 0
        np.testing.assert_allclose(result.eigenvalues, whole.eigenvalues, atol=5e-6)
    assert batches == [0, 4, 4]
    assert len(read_electrons(store).kpoints) == 2

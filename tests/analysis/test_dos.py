import numpy as np
import pytest
from ase.units import Hartree
from synthetic_runs import write_store

from daskisdf import InputError
from daskisdf.analysis import density_of_states


def test_eigenvalues_count_by_their_kpoints_weight(tmp_path):
    write_store(tmp_path / "run.zarr", kind="scf", steps=0)
    result = density_of_states(tmp_path / "run.zarr", width=0.05)
    dos = result.dos.sel(spin="both")
    for level, states in [(0, 2 * 0.25), (0.05 * Hartree, 2 * 0.75)]:
        peak = dos.sel(energy=slice(level - 0.6, level + 0.6))
        assert peak.integrate("energy") == pytest.approx(states)
        assert (peak * (peak.energy - level) ** 2).sum() / peak.sum() == pytest.approx(0.05**2)
    assert dos.integrate("energy") == pytest.approx(20)
    assert result.occupied.integrate("energy").item() == pytest.approx(16)
    assert result.fermi_level == pytest.approx(0.77 * Hartree)
    assert result.complete_below == pytest.approx(0.9 * Hartree)


def test_spins_stay_apart(tmp_path):
    write_store(tmp_path / "run.zarr", kind="scf", steps=0, spins=2)
    result = density_of_states(tmp_path / "run.zarr").sel(spin=["up", "down"])
    np.testing.assert_allclose(result.dos.integrate("energy"), [10, 10])
    np.testing.assert_allclose(result.occupied.integrate("energy"), [9, 7])
    assert result.dos.sel(spin="down", energy=slice(None, 4)).max() == 0
    for width in (0, 1e-9, "wide"):
        with pytest.raises(InputError, match="width"):
            density_of_states(tmp_path / "run.zarr", width=width)

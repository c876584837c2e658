"""How the electrons fill the bands."""

from types import SimpleNamespace

import numpy as np
import pytest

from daskisdf.scf.occupations import SMEARINGS, OccupationScheme

each_smearing = pytest.mark.parametrize("smearing", SMEARINGS)


def occupy(scheme, eigenvalues, *weights, buffer=0):
    bands, weights = eigenvalues.shape[1] - buffer, np.array(weights)
    return scheme.occupy(SimpleNamespace(eigenvalues=eigenvalues, weights=weights, bands=bands))


def eigenvalues_of(kpoints, seed=0):
    return np.sort(np.random.default_rng(seed).uniform(-0.5, 0.5, (kpoints, 12)))


@each_smearing
@pytest.mark.parametrize("width", [1e-5, 0.02, 0.5])
def test_occupations_add_up_to_any_count(smearing, width):
    for seed, count in enumerate([0.01, 1, 7, 8, 9.3, 23]):
        filled = occupy(
            OccupationScheme((count,), smearing, width), eigenvalues_of(2, seed), 0.5, 1.5
        )
        assert filled.values.sum(axis=1) @ (0.5, 1.5) == pytest.approx(count, abs=1e-9)


@each_smearing
def test_an_occupation_is_the_slope_of_the_free_energy(smearing):
    scheme, eigenvalues = OccupationScheme((7,), smearing, 0.05), eigenvalues_of(1)
    step = 1e-6 * np.random.default_rng(1).standard_normal(eigenvalues.shape)

    def free_energy(eigenvalues):
        filled = occupy(scheme, eigenvalues, 2)
        return 2 * np.vdot(filled.values, eigenvalues) + filled.entropy

    expected = 2 * np.vdot(occupy(scheme, eigenvalues, 2).values, 2 * step)
    assert free_energy(eigenvalues + step) - free_energy(eigenvalues - step) == pytest.approx(
        expected, 1e-5
    )


@pytest.mark.parametrize("smearing", ["fermi-dirac", "gaussian"])
def test_the_energy_extrapolates_to_zero_width(smearing):
    eigenvalues, scheme = (
        (np.arange(2000)[None] + 0.5) / 1000,
        OccupationScheme((2000,), smearing, 0.03),
    )
    filled = occupy(scheme, eigenvalues, 2)
    free_energy = 2 * np.vdot(filled.values, eigenvalues) + filled.entropy
    assert scheme.zero_width_energy(free_energy, filled.entropy) == pytest.approx(1000)
    assert free_energy < 999.9


def test_degenerate_levels_share_and_the_fermi_level_of_an_insulator_is_in_the_gap():
    eigenvalues = np.array([[-1.0, 0, 0, 0, 1]])
    shared = occupy(OccupationScheme((4,), "gaussian", 0.01), eigenvalues, 2)
    assert shared.values[0] == pytest.approx([1, 1 / 3, 1 / 3, 1 / 3, 0])
    assert occupy(OccupationScheme((8,), "gaussian", 0.01), eigenvalues, 2).fermi_levels[
        0
    ] == pytest.approx(0.5, 0.01)


@pytest.mark.parametrize("smearing", [None, "fermi-dirac"])
@pytest.mark.parametrize("counts", [(5, 3), (1, 0)])
def test_each_spin_keeps_its_count_and_buffer_bands_stay_empty(counts, smearing):
    filled = occupy(OccupationScheme(counts, smearing, 0.1), eigenvalues_of(2), 1, 1, buffer=4)
    assert filled.values.sum(axis=1) == pytest.approx(counts)
    assert not filled.values[:, -4:].any()


@pytest.mark.parametrize("smearing", ["methfessel-paxton", "marzari-vanderbilt"])
@pytest.mark.parametrize("gap", [7, 8, 10, 14, 40])
@pytest.mark.parametrize(("valence", "conduction"), [(3, 1), (1, 6), (2, 2)])
def test_no_false_fermi_level_is_found_at_the_edge_of_a_gap(smearing, gap, valence, conduction):
    eigenvalues = 0.01 * np.array([[-100] + [0] * valence + [gap] * conduction])
    found = occupy(OccupationScheme((2 + 2 * valence,), smearing, 0.01), eigenvalues, 2)
    assert found.values[0] == pytest.approx(1.0 * (eigenvalues[0] <= 0), abs=1e-3)
    assert 2 * found.values.sum() == pytest.approx(2 + 2 * valence, abs=1e-10)
    assert 0.02 < found.fermi_levels[0] < 0.01 * (gap - 2)

"""How the electrons fill the bands."""

from types import SimpleNamespace

import numpy as np
import pytest

from daskisdf.scf.occupations import SMEARINGS, Filling

each_smearing = pytest.mark.parametrize("smearing", SMEARINGS)


def slots(*weights, spare=0):
    return [SimpleNamespace(weight=weight, spare=spare) for weight in weights]


def levels_of(channels, seed=0):
    return np.sort(np.random.default_rng(seed).uniform(-0.5, 0.5, (channels, 12)))


@each_smearing
@pytest.mark.parametrize("width", [1e-5, 0.02, 0.5])
def test_occupations_add_up_to_any_count(smearing, width):
    for seed, count in enumerate([0.01, 1, 7, 8, 9.3, 23]):
        filled = Filling((count,), smearing, width).fill(levels_of(2, seed), slots(0.5, 1.5))
        assert filled.occupations.sum(axis=1) @ (0.5, 1.5) == pytest.approx(count, abs=1e-9)


@each_smearing
def test_an_occupation_is_the_slope_of_the_free_energy(smearing):
    filling, levels = Filling((7,), smearing, 0.05), levels_of(1)
    step = 1e-6 * np.random.default_rng(1).standard_normal(levels.shape)

    def free_energy(levels):
        filled = filling.fill(levels, slots(2))
        return 2 * np.vdot(filled.occupations, levels) + filled.entropy_term

    expected = 2 * np.vdot(filling.fill(levels, slots(2)).occupations, 2 * step)
    assert free_energy(levels + step) - free_energy(levels - step) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("smearing", ["fermi-dirac", "gaussian"])
def test_the_energy_extrapolates_to_zero_width(smearing):
    levels, filling = (np.arange(2000)[None] + 0.5) / 1000, Filling((2000,), smearing, 0.03)
    filled = filling.fill(levels, slots(2))
    free_energy = 2 * np.vdot(filled.occupations, levels) + filled.entropy_term
    assert filling.zero_width_energy(free_energy, filled.entropy_term) == pytest.approx(1000)
    assert free_energy < 999.9


def test_degenerate_levels_share_and_the_fermi_level_of_an_insulator_is_in_the_gap():
    levels = np.array([[-1.0, 0, 0, 0, 1]])
    shared = Filling((4,), "gaussian", 0.01).fill(levels, slots(2))
    assert shared.occupations[0] == pytest.approx([1, 1 / 3, 1 / 3, 1 / 3, 0])
    assert Filling((8,), "gaussian", 0.01).fill(levels, slots(2)).fermi_level == pytest.approx(
        0.5, 0.01
    )


@pytest.mark.parametrize("smearing", [None, "fermi-dirac"])
@pytest.mark.parametrize("counts", [(5, 3), (1, 0)])
def test_each_spin_keeps_its_count_and_spare_bands_stay_empty(counts, smearing):
    filled = Filling(counts, smearing, 0.1).fill(levels_of(2), slots(1, 1, spare=4))
    assert filled.occupations.sum(axis=1) == pytest.approx(counts)
    assert not filled.occupations[:, -4:].any()

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from synthetic_runs import run_of

from daskisdf import InputError
from daskisdf.analysis import radial_distribution, rdf

SKEW = np.array([[5.0, 0, 0], [13.0, 4.5, 0], [-7.0, 9.5, -4.0]])


def still(atoms):
    return run_of(atoms, positions=atoms.positions[None])


def neighbors_within(result, center, neighbor, r):
    counts = result.coordination.sel(center=center, neighbor=neighbor)
    return float(counts.sel(r=r, method="nearest"))


@pytest.mark.parametrize("shear", [np.eye(3), [[1, 0, 0], [7, 1, 0], [-3, 11, 1]]])
def test_one_atom_cell_gives_the_shells_of_fcc(shear):
    atoms = bulk("Al", a=4.0)
    atoms.set_cell(np.array(shear) @ atoms.cell)
    result = radial_distribution(still(atoms), r_max=7.0)
    counts = [neighbors_within(result, "Al", "Al", r) for r in (2.5, 3.4, 4.4, 5.3, 6.0, 6.6)]
    assert np.diff(counts, prepend=0).tolist() == [0, 12, 6, 24, 12, 24]


def test_fluorite_tells_center_from_neighbor():
    result = radial_distribution(still(bulk("CaF2", "fluorite", a=5.46)))
    assert neighbors_within(result, "Ca", "F", 3) == 8
    assert neighbors_within(result, "F", "Ca", 3) == 4
    assert neighbors_within(result, "F", "F", 3) == 6
    np.testing.assert_allclose(result.g[0, 1], result.g[1, 0])


def test_ideal_gas_is_flat_beyond_the_minimum_image():
    atoms = Atoms("H20O10", cell=SKEW)
    positions = np.random.default_rng(0).uniform(-3, 3, (150, 30, 3)) @ SKEW
    g = radial_distribution(run_of(atoms, positions=positions), r_max=9, bins=6).g
    np.testing.assert_allclose(g.sel(center="H", neighbor="O"), 1, atol=0.03)
    # No atom meets an image of itself within 3 angstrom, so there it has N - 1 partners.
    assert g.sel(center="H", neighbor="H")[1] == pytest.approx(19 / 20, abs=0.01)


def test_counts_equal_ases_neighbor_list_in_any_batches(monkeypatch):
    monkeypatch.setattr(rdf, "PAIRS_AT_ONCE", 1000)
    atoms = Atoms("HOHOHSi", np.random.default_rng(1).normal(0, 20, (6, 3)), cell=SKEW, pbc=True)
    result = radial_distribution(still(atoms), r_max=8, bins=40)
    i, j, d = neighbor_list("ijd", atoms, 8.0)
    expected = np.histogram(d[(atoms.numbers[i] == 8) & (atoms.numbers[j] == 1)], 40, (0, 8))[0]
    np.testing.assert_allclose(
        result.coordination.sel(center="O", neighbor="H"), expected.cumsum() / 2
    )


@pytest.mark.parametrize(
    "options",
    [{"r_max": 0}, {"r_max": "6"}, {"r_max": np.nan}, {"r_max": 1e6}, {"bins": 0}, {"every": 1.5}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        radial_distribution(still(bulk("Al")), **options)


def test_positions_that_are_no_numbers_are_refused():
    with pytest.raises(InputError, match="not numbers"):
        radial_distribution(run_of(bulk("Al"), positions=np.full((2, 1, 3), np.nan)))

import pytest
from ase import units
from validation import Case

from daskisdf import DaskISDF
from daskisdf.exchange.isdf.rank import RankSearch


def chosen(rank_at_tolerance, with_margin):
    """The rank found for an error that falls as its sixth power."""
    search = RankSearch(1.0)
    while True:
        error = (rank_at_tolerance / search.rank) ** 6
        margin = search.margin(error, few=False, empty_bands=False) if with_margin else 1
        if search.accepts(margin * error, few=False, at_limit=False):
            return search.rank, error


def test_compact_orbitals_meet_the_tolerance_twice_over():
    assert chosen(8, with_margin=False)[1] > 0.5 >= chosen(8, with_margin=True)[1]


def test_extended_orbitals_keep_their_rank():
    assert chosen(13, with_margin=True) == chosen(13, with_margin=False)


@pytest.mark.slow
def test_a_large_box_of_water_gets_the_margin():
    """At the bare tolerance, forces in 32 waters err by up to 2e-4 Ha/bohr."""
    atoms = Case("water8-hse06-d2").atoms * (2, 1, 1)
    atoms.rattle(0.02, seed=0)
    calculator = DaskISDF(ecut="15 Ha", exchange="isdf", fit="local", fit_tolerance="1e-4 Ha")
    calculator.get_potential_energy(atoms)
    report = calculator.results["exchange"]
    assert report["points"] > 300
    assert report["rank"] < 10
    assert report["fit_error"] < 0.55e-4 * units.Hartree

"""SCFs that once went astray."""

import numpy as np
from ase.build import fcc100
from validation import Case

from daskisdf.io.atoms import structure_of
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings


def errors_of(atoms, **given):
    structure, seen = structure_of(atoms), []
    BornOppenheimer(structure, Settings.parse(given), observer=seen.append).evaluate(
        structure.positions
    )
    return np.array([each.error for each in seen])


def test_exchange_that_swings_between_the_faces_of_a_thin_slab_is_damped():
    slab = fcc100("Al", (1, 1, 5), vacuum=5, periodic=True)
    errors = errors_of(slab, ecut="6 Ha", smearing="fermi-dirac", smearing_width="0.01 Ha")
    assert len(errors) < 80


def test_no_level_is_made_up_when_few_bands_in_a_deep_potential_fill_a_long_subspace():
    errors = errors_of(Case("bh3nh3-hse06").atoms, ecut="20 Ha")
    assert errors[5:].max() < 1e-2
    assert len(errors) < 22

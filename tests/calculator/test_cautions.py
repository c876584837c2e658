import json
import re
from pathlib import Path

import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule
from validation import SHARED, Case

from daskisdf import DaskISDF
from daskisdf.io.cautions import cautions
from daskisdf.pseudo import named_source, parse
from daskisdf.pseudo.atom import least_cutoff
from daskisdf.settings import Settings

WATER = molecule("H2O", vacuum=2.0)
DOJO = Path(SHARED, "public", "dojo")


def test_water_at_the_cutoff_of_paw_is_told_what_it_needs():
    (caution,) = cautions(WATER, Settings(ecut=400))
    assert re.search(r"too low: .* of O needs at least 59 Ha \(118 Ry, 1606 eV\)", caution)
    assert not any(cautions(WATER, Settings(ecut=ecut)) for ecut in ("118 Ry", 1606))


def test_silicon_at_its_customary_cutoff_is_not():
    assert cautions(bulk("Si"), Settings(ecut="10 Ha", kpts=(4, 4, 4))) == []


@pytest.mark.skipif(not DOJO.exists(), reason="needs third-party pseudopotentials")
@pytest.mark.parametrize("symbol", ["O", "Fe"])
def test_the_estimate_lies_below_the_hints_of_pseudodojo(symbol):
    hint = json.loads((DOJO / "index.json").read_text())[symbol]["ecut_Ha"]["low"]
    pseudo = parse(symbol, named_source(symbol, str(DOJO / f"{symbol}.upf.gz")))
    assert 0.6 * hint < least_cutoff(pseudo) < hint


def skewed(atoms):
    atoms.set_cell([[1, 3, 0], [2, 7, 0], [4, 5, 1]] @ atoms.cell.array)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "is_noted"),
    [
        (bulk("Si"), True),
        (bulk("Si", cubic=True) * (4, 4, 1), True),
        (skewed(bulk("Si")), True),
        (bulk("Cs"), True),
        (bulk("Ar"), True),
        (bulk("LiH", "rocksalt", a=4.08), True),
        (graphene(vacuum=6), True),
        (graphene(size=(4, 4, 1), vacuum=3), False),
        (bulk("Si", cubic=True) * 2, False),
        (WATER, False),
        (Atoms("Na", cell=[6, 6, 6]), False),
        (Case("water8-hse06-d2").atoms, False),
    ],
)
def test_the_gamma_point_alone_is_noted_for_small_crystals(atoms, is_noted):
    assert len(cautions(atoms, Settings(ecut="300 Ha"))) == is_noted
    assert cautions(atoms, Settings(ecut="300 Ha", kpts=(2, 2, 2))) == []


def test_the_calculator_warns():
    atoms = bulk("Si")
    atoms.calc = DaskISDF(xc="LDA", ecut="2 Ha")
    with pytest.warns(UserWarning, match="too low"), pytest.warns(UserWarning, match="Gamma"):
        atoms.get_potential_energy()

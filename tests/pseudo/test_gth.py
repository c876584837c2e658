import pickle

import numpy as np
import pytest
from ase.data import chemical_symbols
from numpy.testing import assert_allclose
from scipy.special import eval_legendre, spherical_jn
from upf_files import gth_on_mesh

from daskisdf.errors import InputError
from daskisdf.pseudo import PseudoSource, parse
from daskisdf.pseudo.harmonics import real_harmonics
from daskisdf.pseudo.tables import entry_names, table_entry

Q = np.array([0, 0.01, 0.7, 3, 9, 20])
PWX_SILICON = """Si GTH-PBE, with comments and spin-orbit rows
14 4 070301 zatom,zion,pspdat
10 11 1 2 2001 0 pspcod,pspxc,lmax,lloc,mmax,r2well
0.44 1 -6.26928833 rloc nloc c1
2 nnonloc
0.43563383 2 8.9517415 -2.70627082
3.4937806
0.49794218 1 2.43127673D0
0.005
"""


def entry(symbol, name="GTH-PBE"):
    return parse(symbol, table_entry(symbol, name))


@pytest.mark.parametrize(
    ("symbol", "name"),
    [("H", "GTH-PBE"), ("Li", "GTH-PBE"), ("Ge", "GTH-PADE"), ("Ce", "GTH-PBE-q30")],
)
def test_transforms_are_the_integrals_of_the_real_space_forms(symbol, name):
    r = 0.002 * np.arange(0.5, 4000)
    valence, local, shells = gth_on_mesh(symbol, r, name)

    def transform(momentum, values):
        return 4 * np.pi * 0.002 * (r**2 * values) @ spherical_jn(momentum, np.outer(r, Q))

    pseudo = pickle.loads(pickle.dumps(entry(symbol, name)))
    tail = np.append(0, -4 * np.pi * valence / Q[1:] ** 2)
    # The midpoint rule errs by pi h^2 Z / 6 on the 1/r.
    expected = transform(0, local + valence / r) + tail - np.pi * 0.002**2 * valence / 6
    assert_allclose(pseudo.local(Q), expected, atol=1e-7)
    assert pseudo.valence == valence
    for shell, (momentum, coupling, projectors) in zip(pseudo.projectors, shells, strict=True):
        assert shell.l == momentum
        assert_allclose(shell.coupling, coupling)
        assert_allclose(shell.radial(Q), transform(momentum, np.array(projectors)), atol=1e-10)


def test_every_entry_of_the_tables_is_read_with_the_valence_in_its_name():
    names = [(symbol, name) for symbol in chemical_symbols[1:] for name in entry_names(symbol)]
    assert len(names) > 400
    for symbol, name in set(names) - {("Bi", "GTH-PBE0-q15")}:  # cut short in the table itself
        assert entry(symbol, name).valence == int(name.split("-q")[1].split("_")[0]), (symbol, name)


def test_both_layouts_give_the_same_pseudopotential():
    ours, table = parse("Si", PseudoSource("Si.gth", PWX_SILICON)), entry("Si")
    assert_allclose(ours.local(Q), table.local(Q))
    assert ours.family == table.family == "PBE"
    for first, second in zip(ours.projectors, table.projectors, strict=True):
        assert_allclose(first.coupling, second.coupling)
        assert_allclose(first.radial(Q), second.radial(Q))


def test_cores_of_both_layouts_hold_their_charge():
    radius, charge = 0.5, 3.0
    pwx = PWX_SILICON.replace("10 11", "12 11") + f"{radius} {charge / 10} rcore qcore\n"
    lines = table_entry("Si", "GTH-PBE").text.splitlines()
    lines[3:3] = ["NLCC 1", f"{radius} 1 {4 * np.pi * charge / (2 * np.pi * radius**2) ** 1.5}"]
    for text in (pwx, "\n".join(lines)):
        pseudo = parse("Si", PseudoSource("core", text))
        assert pseudo.has_core
        assert_allclose(pseudo.core_density(Q), charge * np.exp(-((Q * radius) ** 2) / 2))
    assert not entry("Si").has_core
    assert not entry("Si").core_density(Q).any()


@pytest.mark.parametrize("text", [PWX_SILICON, table_entry("Si", "GTH-PBE").text])
def test_an_entry_that_lacks_a_line_is_refused(text):
    lines = text.splitlines()
    for missing in range(len(lines)):
        with pytest.raises(InputError, match="cannot be used for Si"):
            parse("Si", PseudoSource("damaged", "\n".join(lines[:missing] + lines[missing + 1 :])))


@pytest.mark.parametrize("momentum", range(4))
def test_harmonics_obey_the_addition_theorem(momentum):
    vectors = np.random.default_rng(0).normal(size=(20, 3))
    unit = vectors / np.linalg.norm(vectors, axis=1)[:, None]
    harmonics = real_harmonics(momentum, vectors)
    expected = (2 * momentum + 1) / (4 * np.pi) * eval_legendre(momentum, unit @ unit.T)
    assert harmonics.shape == (2 * momentum + 1, 20)
    assert_allclose(harmonics.T @ harmonics, expected, atol=1e-13)
    assert np.isfinite(real_harmonics(momentum, np.zeros((1, 3)))).all()

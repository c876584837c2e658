import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, Rydberg
from numpy.testing import assert_allclose
from upf_files import CORE_RADIUS, upf_text, write_upf

from daskisdf import DaskISDF
from daskisdf.errors import InputError
from daskisdf.pseudo import PseudoSource, parse
from daskisdf.pseudo.atom import solve_atom
from daskisdf.pseudo.tables import table_entry

PUBLIC = Path(__file__).parents[3] / "shared" / "public" / "pseudo"
Q = np.append(0, np.random.default_rng(0).uniform(0, 12, 200))

both_versions = pytest.mark.parametrize("version", [1, 2])


def read(text, symbol="Si"):
    return parse(symbol, PseudoSource("file.upf", text))


def public(name):
    if not (PUBLIC / name).exists():
        pytest.skip("needs third-party pseudopotentials")
    return (PUBLIC / name).read_text()


@both_versions
@pytest.mark.parametrize("symbol", ["H", "Si", "Ce"])
def test_a_file_made_from_a_gth_entry_gives_that_entry_back(symbol, version):
    upf = pickle.loads(pickle.dumps(read(upf_text(symbol, version=version, core=0.7), symbol)))
    gth = parse(symbol, table_entry(symbol, "GTH-PBE"))
    assert (upf.valence, upf.family) == (gth.valence, "PBE")
    assert_allclose(upf.local(Q[1:]), gth.local(Q[1:]), atol=1e-6)
    # pw.x's mesh starts at r0 > 0, and so misses 2 pi Z r0^2 of the term at q = 0.
    missed = 2 * np.pi * gth.valence * np.exp(-14)
    assert upf.local(Q[:1]) + missed == pytest.approx(gth.local(Q[:1]), abs=1e-6)
    assert_allclose(upf.core_density(Q), 0.7 * np.exp(-((Q * CORE_RADIUS) ** 2) / 2), atol=1e-8)
    for ours, theirs in zip(upf.projectors, gth.projectors, strict=True):
        assert ours.l == theirs.l
        assert_allclose(ours.coupling, theirs.coupling)
        assert_allclose(ours.radial(Q), theirs.radial(Q), atol=1e-6)


def test_fortran_numbers_are_read():
    text = upf_text()
    fortran = text.replace("e-0", "D-0").replace("0.00000000000000e+00", "0.1234-101")
    assert_allclose(read(fortran).local(Q), read(text).local(Q))


@both_versions
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "US"}, "it is ultrasoft"),
        ({"kind": "PAW"}, "it is a PAW"),
        ({"symbol": "C"}, "for the element C"),
    ],
)
def test_unsupported_files_are_refused_by_name(options, cause, version):
    with pytest.raises(InputError, match=cause):
        read(upf_text(version=version, **options))


@both_versions
@pytest.mark.parametrize(("symbol", "pwx_Ry"), [("Si", -14.70810479), ("Ge", -14.07211722)])
def test_a_fully_relativistic_file_gives_the_energy_of_pwx(tmp_path, symbol, pwx_Ry, version):
    """The energies are those of pw.x 7.5. Germanium has pairs of p and of d projectors."""
    file = write_upf(tmp_path / "fr.upf", symbol, version=version, spin_orbit=True)
    cell = 5.13 * Bohr * np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]])
    atoms = Atoms([symbol] * 2, Bohr * np.array([[0, 0, 0], [2.6, 2.5, 2.7]]), cell=cell, pbc=True)
    atoms.calc = DaskISDF(xc="LDA", ecut="8 Ry", pseudopotentials={symbol: str(file)})
    assert atoms.get_potential_energy() / Rydberg == pytest.approx(pwx_Ry, abs=1e-7)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('jjj="1.5"', 'jjj="0.5"', "do not come in pairs"),
        ("PP_RELBETA", "PP_OTHER", "lack their j"),
        (r"(\d\S+\s+</PP_DIJ>)", r"-\1", "differs in sign"),
    ],
)
def test_spin_orbit_projectors_without_a_mean_are_refused(old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(re.sub(old, new, upf_text(spin_orbit=True)))


@both_versions
def test_a_damaged_file_is_refused_or_read_unchanged(version):
    text = upf_text(version=version, core=0.5)
    lines = text.splitlines()

    def numbers(pseudo):
        shells = [shell.coupling @ shell.radial.exact(Q[:5]) for shell in pseudo.projectors]
        return np.vstack([pseudo.short_range.exact(Q[:5]), pseudo.core.exact(Q[:5]), *shells])

    expected = numbers(read(text))
    is_data = re.compile(r"-?\d\.\d{14}e").match
    refused = 0
    for at in (i for i, line in enumerate(lines) if i % 150 == 0 or not is_data(line)):
        for rest in ([], lines[at + 1 :], ["nan nan nan nan", *lines[at + 1 :]]):
            try:
                pseudo = read("\n".join(lines[:at] + rest))
            except InputError:
                refused += 1
            else:
                assert_allclose(numbers(pseudo), expected, err_msg=lines[at])
    assert refused > 80


@pytest.mark.parametrize(
    ("name", "family", "has_core"),
    [
        ("Si.pz-vbc.UPF", "LDA", False),
        ("Si_ONCV_PBE-1.2.upf", "PBE", False),
        ("Si_NCSR_ONCVPSP_v0.5_dojo.upf", "PBE", True),
    ],
)
def test_published_silicon_files_have_the_eigenvalues_of_the_gth_entry(name, family, has_core):
    pseudo = read(public(name))
    assert (pseudo.family, pseudo.has_core) == (family, has_core)
    table = parse("Si", table_entry("Si", "GTH-PADE"))
    ours, theirs = ([o.energy for o in solve_atom(p).orbitals] for p in (pseudo, table))
    assert_allclose(ours, theirs, atol=0.01)


def test_a_published_ultrasoft_file_is_refused():
    with pytest.raises(InputError, match="ultrasoft"):
        read(public("OPBE.RRKJ3.UPF"), "O")

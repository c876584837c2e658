"""Projected states, charges and the potential, against projwfc.x and pp.x."""

import json
import re
import shlex
from collections import Counter

import dask
import numpy as np
import pytest
from ase import Atoms, units
from ase.io.cube import read_cube_data
from click.testing import CliRunner
from projwfc_cases import DOJO, EVERY, FOLDER, SHELLS, WIDTH, prepare
from upf_files import upf_text

import daskisdf
from daskisdf import InputError
from daskisdf.analysis import atomic_charges, export, projected_density_of_states
from daskisdf.cli import main
from daskisdf.cluster import connect
from daskisdf.pseudo import PseudoSource, named_source
from daskisdf.pseudo.orbitals import valence_shells

pytestmark = pytest.mark.filterwarnings("ignore:Without input_dft", "ignore:Ignored, since")
public = pytest.mark.skipif(not DOJO.is_dir(), reason="needs PseudoDojo's files")


def command(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def as_in_projwfc(names, values):
    """Summed over the shells of one l: "Fe1 3s" and "Fe1 4s" are "1 s"."""
    sums = Counter()
    for name, value in zip(names, values, strict=True):
        sums[re.sub(r"\D+(\d+) \d", r"\1 ", name)] += value
    return sums


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    stores = {}

    def store_of(name):
        if name not in stores:
            folder = tmp_path_factory.mktemp(name)
            grid = json.loads((FOLDER / f"{name}.json").read_text())["grid"]
            stores[name] = folder / "run.zarr"
            daskisdf.run(prepare(name, folder), "scf", store=stores[name], grid=grid, threads=1)
        return stores[name]

    return store_of


@pytest.mark.parametrize(
    "name",
    [
        "alp-wurtzite",
        pytest.param("h2s-gamma", marks=pytest.mark.slow),
        pytest.param("fe-bcc", marks=pytest.mark.slow),
        pytest.param("fe-bcc-dojo", marks=[pytest.mark.slow, public]),
        pytest.param("mgo-dojo", marks=[pytest.mark.slow, public]),
    ],
)
def test_agreement_with_quantum_espresso(name, stored, tmp_path):
    store, theirs = stored(name), json.loads((FOLDER / f"{name}.json").read_text())
    charges = atomic_charges(store)
    assert charges.spin.values.tolist() == list(theirs["populations"])
    for spin, expected in theirs["populations"].items():
        ours = as_in_projwfc(charges.orbital.values, charges.orbital_population.loc[spin].values)
        assert {key: ours[key] for key in expected} == pytest.approx(expected, abs=1e-4)
    assert float(charges.spilling) == pytest.approx(theirs["spilling"], abs=1e-4)

    states = projected_density_of_states(store, by="atom,m", width=WIDTH)
    energies = np.array(theirs["energies_eV"])
    # The highest band may cut through a degenerate level, of which each code has another part.
    whole = energies < float(states.complete_below) - 3 * WIDTH
    curves = states.pdos.interp(energy=energies[whole], method="cubic").transpose("group", ...)
    ours = as_in_projwfc(states.group.values, curves.values)
    assert ours.keys() == theirs["pdos_per_eV"].keys()
    for key, expected in theirs["pdos_per_eV"].items():  # projwfc.x prints three digits
        assert ours[key] == pytest.approx(np.array(expected)[:, whole], rel=6e-3, abs=2e-3), key

    export(store, tmp_path / "v.cube", format="potential-cube")
    potential = read_cube_data(tmp_path / "v.cube")[0].ravel()[::EVERY] / units.Hartree
    assert potential == pytest.approx(theirs["potential_Ha"], abs=5e-5)


def test_the_commands_give_what_the_functions_do(stored, tmp_path):
    store = stored("alp-wurtzite")
    charges = json.loads(command(f"charges {store} --json").stdout)
    assert (charges["symbols"], charges["l"]) == (["P", "Al", "Al", "P"], ["s", "p", "d"])
    assert charges["converged"]
    electrons = np.sum(charges["populations"], axis=(0, 2))
    assert electrons + charges["charges"] == pytest.approx([5, 3, 3, 5])
    assert sum(charges["charges"]) == pytest.approx(16 * charges["spilling"])
    assert f"{charges['charges'][1]:.4f}" in command(f"charges {store}").stdout

    flags = "--by atom,shell --atoms P,al2 --width 200 meV --window -5 3 --json"
    answer = json.loads(command(f"pdos {store} {tmp_path}/p.svg {flags}").stdout)
    assert answer["groups"] == ["P1 3s", "P1 3p", "Al2 3s", "Al2 3p", "Al2 3d", "P4 3s", "P4 3p"]
    below = np.array(answer["energies_eV"]) < answer["fermi_level_eV"]
    filled = np.array(answer["pdos_per_eV"])[0][:, below].sum(axis=1) * 0.2 / 5
    assert filled[2:5] == pytest.approx(charges["populations"][0][1], abs=1e-3)
    table = np.genfromtxt(tmp_path / "p.csv", delimiter=",", names=True)
    assert table["Al2_3d"] == pytest.approx(answer["pdos_per_eV"][0][4], abs=1e-6)
    assert table["total"] == pytest.approx(answer["dos_per_eV"][0], abs=1e-6)
    assert "<svg" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--by spin", "by takes one or two of element, atom"),
        ("--atoms Al1", "such as P1 or Al2"),
        ("--width 0", "must be a positive number"),
        ("--window 3 -3", "two rising energies"),
        ("plot.txt", "must end in"),
    ],
)
def test_bad_requests_are_refused(stored, flags, cause):
    store = stored("alp-wurtzite")
    done = command(f"pdos {store} {flags}")
    assert (done.exit_code, cause in done.stderr) == (2, True), done.stderr
    assert not list(store.parent.glob("*pdos*"))


@pytest.mark.slow
def test_a_free_atom_is_made_of_the_free_atoms_orbitals(tmp_path):
    atom = Atoms("P", [(1, 2, 0.5)], cell=[6.5] * 3, pbc=True, magmoms=[3])
    daskisdf.run(atom, "scf", store=tmp_path / "p.zarr", xc="LDA", ecut="6 Ha", threads=1)
    found = atomic_charges(tmp_path / "p.zarr")
    assert found.attrs["orbitals"] == "P 3s 3p of the free atom"
    assert found.population[:, 0].values == pytest.approx(np.array([[1, 3], [1, 0]]), abs=0.02)
    assert (found.charge.item(), found.moment.item()) == pytest.approx((0, 3), abs=0.03)


@pytest.mark.parametrize(("version", "spin_orbit"), [(1, False), (1, True), (2, True)])
def test_every_kind_of_file_gives_the_same_orbitals(version, spin_orbit):
    def shells(**options):
        return valence_shells("P", PseudoSource("P", upf_text("P", shells=SHELLS["P"], **options)))

    plain, other, q = shells(), shells(version=version, spin_orbit=spin_orbit), np.arange(6.0)
    assert [x.name for x in other] == ["3s", "3p"]
    for a, b in zip(plain, other, strict=True):
        assert b.radial(q) == pytest.approx(a.radial(q), abs=0.05 if spin_orbit else 1e-9)


def test_shells_get_their_names_and_a_damaged_one_is_refused():
    names = [x.name for x in valence_shells("Fe", named_source("Fe", "GTH-PBE"))]
    assert names == ["3s", "3p", "3d", "4s", "4p"]
    text = upf_text("Fe", shells=[("*S", 2, 3), ("*P", 6, 3), ("*S", 2, 1)])
    assert [x.name for x in valence_shells("Fe", PseudoSource("Fe", text))] == ["3s", "3p", "4s"]
    with pytest.raises(InputError, match="wave function 2 is incomplete"):
        valence_shells("Fe", PseudoSource("Fe", text.replace("</PP_CHI.2>", "1 </PP_CHI.2>")))


@pytest.mark.slow
def test_workers_and_many_chunks_change_nothing(stored, tmp_path):
    store, results = stored("h2s-gamma"), []
    for workers, parts in ((None, 1), (2, 3)):
        with connect(workers=workers), dask.config.set({"daskisdf.parts": parts}):
            export(store, tmp_path / "a.cube", band="homo", overwrite=True)
            results.append(
                (atomic_charges(store).charge.values, read_cube_data(tmp_path / "a.cube")[0])
            )
    for one, many in zip(*results, strict=True):
        assert many == pytest.approx(one, abs=1e-6)

"""What open boundaries take, refuse and warn of before a run, and their forms in pw.x."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule
from small_cells import settings, structure

from daskisdf import DaskISDF
from daskisdf.basis.boundary import without_images
from daskisdf.errors import InputError
from daskisdf.hamiltonian.terms.dispersion import C6_AND_RADIUS, d2
from daskisdf.io.atoms import structure_of
from daskisdf.io.cautions import cautions
from daskisdf.io.espresso.boundaries import boundary_keywords
from daskisdf.io.job import read_job
from daskisdf.scf.sizes import plan
from daskisdf.settings import Settings
from daskisdf.settings.atoms import with_plain_mesh

ION = (Path(__file__).parents[1] / "data" / "boundaries" / "cation-mt.in").read_text()


def test_an_open_boundary_truncates_exchange_unless_told_otherwise():
    assert settings().exchange_divergence == "gygi-baldereschi"
    assert settings(boundary="Slab").exchange_divergence == "wigner-seitz"
    chosen = settings(boundary="isolated", exchange_divergence="gygi-baldereschi")
    assert Settings.parse(chosen.as_input()).exchange_divergence == "gygi-baldereschi"


def test_the_kernel_follows_a_calculator_s_boundary_until_it_is_chosen():
    calculator = DaskISDF(ecut="4 Ha")
    assert calculator.set(boundary="isolated")["exchange_divergence"] == "wigner-seitz"
    assert calculator.set(boundary="periodic")["exchange_divergence"] == "gygi-baldereschi"
    calculator.set(exchange_divergence="spherical")
    assert calculator.set(boundary="slab") == {"boundary": "slab"}


@pytest.mark.parametrize(
    "given",
    [
        {"boundary": "slab", "kpts": (2, 2, 2)},
        {"boundary": "slab", "kpts_shift": (1, 1, 1)},
        {"boundary": "isolated", "kpts": (2, 1, 1)},
    ],
)
def test_k_points_across_the_vacuum_are_refused(given):
    with pytest.raises(InputError, match="nothing repeats across the vacuum"):
        settings(**given)


def test_a_density_of_k_points_leaves_out_the_vacuum():
    sheet = graphene(vacuum=5.0)
    sheet.pbc = True
    values = with_plain_mesh({"kpts": {"density": 3, "even": True}, "boundary": "slab"}, sheet)
    assert (values["kpts"], values["kpts_shift"]) == ([10, 10, 1], [1, 1, 0])


def test_a_cell_without_vacuum_in_the_right_place_is_refused():
    with pytest.raises(InputError, match="needs vacuum on all sides"):
        plan(structure_of(bulk("Si", cubic=True)), settings(boundary="isolated"))
    upright = structure("HH", np.diag([3.0, 20, 3]), [(0, 0, 0), (1.4, 0, 0)])
    with pytest.raises(InputError, match="vacuum lies along the second"):
        plan(upright, settings(boundary="slab"))


def test_symmetry_never_turns_a_slab_s_plane_into_the_vacuum():
    atom = structure(["He"], 9 * np.eye(3), [(0, 0, 0)])
    orders = [
        len(plan(atom, settings(boundary=each, kpts=(4, 1, 1), kpts_shift=(0, 1, 0))).mesh.symmetry)
        for each in ("periodic", "slab")
    ]
    assert orders[0] == 16 and orders[1] in (1, 8)


def test_dispersion_has_no_images_wherever_the_faces_cut():
    pair = structure(["Ar", "Ar"], 20 * np.eye(3), [(1, 19, 3), (1, 3, 17)])
    (c6, radius), distance = C6_AND_RADIUS["Ar"], np.hypot(4, 6)
    expected = -c6 / distance**6 / (1 + np.exp(-20 * (distance / (2 * radius) - 1)))
    energy = without_images(partial(d2, s6=1.0), pair, (0, 1, 2))[0]
    assert energy == pytest.approx(expected, abs=1e-10)
    low, high = (
        without_images(
            partial(d2, s6=1.0), structure(["Ar"], np.diag([7, 7, c]), [(0, 0, 0)]), (2,)
        )
        for c in (10, 30)
    )
    assert low[0] == pytest.approx(high[0], abs=1e-9)
    np.testing.assert_allclose(10 * low[2], 30 * high[2], atol=1e-10)


@pytest.mark.parametrize(
    ("atoms", "given", "words"),
    [
        (molecule("H2", vacuum=1.5), {"boundary": "isolated"}, "box is too small"),
        (molecule("H2", vacuum=4.0), {"boundary": "isolated"}, None),
        (molecule("H2", vacuum=4.0), {"charge": 1}, "feels its images"),
        (molecule("H2", vacuum=4.0), {"boundary": "slab", "exchange_divergence": "none"}, "reach"),
        (
            Atoms("H2", [(0, 0, 0), (0, 0, 0.7)], cell=[9, 9, 7]),
            {"boundary": "slab", "xc": "PBE"},
            "13 A",
        ),
        (molecule("H2", vacuum=2.0), {"exchange_divergence": "spherical"}, "off at 2.0 A"),
    ],
)
def test_cautions(atoms, given, words):
    found = cautions(atoms, settings(ecut="100 Ha", **given))
    assert [words in each for each in found] == [True] * bool(words)


def translated(tmp_path, keywords, kpoints="gamma", **overrides):
    text = ION.replace("input_dft = 'pbe', tot_charge = 1, assume_isolated = 'mt'", keywords)
    (tmp_path / "pw.in").write_text(text.replace("K_POINTS gamma", f"K_POINTS {kpoints}"))
    job = read_job(tmp_path / "pw.in", overrides={"pseudopotentials": "GTH-PBE"} | overrides)
    return Settings.parse(job.settings), " ".join(job.notes)


@pytest.mark.parametrize(
    ("keywords", "boundary", "divergence", "note"),
    [
        ("assume_isolated='Martyna-Tuckerman'", "isolated", "extrapolated", ""),
        ("assume_isolated='m-p'", "isolated", "extrapolated", "Total+Makov-Payne"),
        ("assume_isolated='2D', tot_charge=1", "slab", "extrapolated", "charged sheet"),
        ("assume_isolated='mt', london=T", "isolated", "extrapolated", "D2 has no images"),
        ("exxdiv_treatment='vcut_ws', ecutvcut=0.7", "periodic", "wigner-seitz", "ecutvcut"),
        ("exxdiv_treatment='vcut_spherical'", "periodic", "spherical", "drops the screening"),
        ("exxdiv_treatment='none'", "periodic", "extrapolated-none", ""),
    ],
)
def test_the_keywords_of_pw_x(tmp_path, keywords, boundary, divergence, note):
    chosen, notes = translated(tmp_path, f"input_dft='hse', {keywords}")
    assert (chosen.boundary, chosen.exchange_divergence) == (boundary, divergence)
    assert note in notes


def test_a_flag_opens_the_boundary_for_exchange_too(tmp_path):
    chosen, notes = translated(
        tmp_path, "input_dft='hse'", "automatic\n2 2 2 1 1 1", boundary="slab"
    )
    assert (chosen.kpts, chosen.kpts_shift) == ((2, 2, 1), (1, 1, 0))
    assert chosen.exchange_divergence == "wigner-seitz" and "only k = 0" in notes


@pytest.mark.parametrize(
    ("given", "divergence"),
    [
        ({"xc": "PBE0", "boundary": "isolated"}, "wigner-seitz"),
        ({"xc": "PBE0", "exchange_divergence": "spherical"}, "spherical"),
        ({"xc": "PBE0", "exchange_divergence": "extrapolated-none"}, "extrapolated-none"),
        ({"xc": "HSE06", "boundary": "slab"}, "extrapolated"),
    ],
)
def test_what_is_written_reads_back_or_has_a_note(tmp_path, given, divergence):
    chosen, notes = settings(**given), []
    keywords = boundary_keywords(molecule("H2", vacuum=4.0), chosen, True, notes)
    text = ", ".join(f"{name}={value!r}" for name, value in keywords.items() if value is not None)
    back, _ = translated(tmp_path, f"input_dft='pbe0', {text}")
    assert (back.boundary, back.exchange_divergence) == (chosen.boundary, divergence)
    assert any("extrapolates" in each for each in notes) == (divergence == "extrapolated")

"""Lists of k-points, q-meshes and the keywords of symmetry. Expected values are pw.x 7.5's."""

import numpy as np
import pytest
import spglib
from input_samples import edited

from daskisdf.errors import InputError
from daskisdf.io.job import read_job
from daskisdf.io.structures.reading import parse_structure
from daskisdf.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:spglib")

DIAMOND = ("ibrav=2, A=5.43", "Si 0 0 0\nSi 0.25 0.25 0.25")
CUBIC = ("ibrav=1, A=3.2", "Si 0 0 0")
HEXAGONAL = ("ibrav=4, A=3.8, C=6.2", "Si 1/3 2/3 0.25\nSi 2/3 1/3 0.75")
DISTORTED = ("ibrav=2, A=5.43", "Si 0 0 0\nSi 0.26 0.26 0.26")
TWO_SPECIAL = "tpiba\n2\n0.25 0.25 0.25 1\n0.25 0.25 0.75 3"
THREE = "tpiba\n3\n0 0 0 1\n0.5 0.5 0.5 4\n1 0 0 3"
WITH_ZERO = edited(THREE, "tpiba\n3", "tpiba\n4") + "\n0.1 0.2 0.3 0"
ADDITIONAL = "\nADDITIONAL_K_POINTS tpiba\n1\n0.1 0.2 0.3 0"


def text_of(crystal, card, keywords=""):
    card = f"automatic\n{card}" if card[0].isdigit() else card
    return (
        f"&system {crystal[0]}, ecutwfc=12, input_dft='pbe0', {keywords} /\n"
        f"ATOMIC_SPECIES\nSi 28 Si.gth\nATOMIC_POSITIONS crystal\n{crystal[1]}\nK_POINTS {card}\n"
    )


@pytest.fixture
def read(tmp_path):
    def job_of(crystal, card, keywords="", command=None, **overrides):
        (tmp_path / "pw.in").write_text(text_of(crystal, card, keywords))
        overrides["pseudopotentials"] = "gth-pbe"
        return read_job(tmp_path / "pw.in", command=command, overrides=overrides)

    return job_of


def mesh_of(job):
    return (*job.settings["kpts"], *job.settings["kpts_shift"])


def nqx(*sizes):
    return ", ".join(f"nqx{axis}={size}" for axis, size in enumerate(sizes, start=1))


def written_out(crystal, mesh, unit, reduced, digits):
    """The card of a mesh, whole or as spglib reduces it."""
    atoms = parse_structure(text_of(crystal, "gamma"))
    cell = (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers)
    owners, steps = spglib.get_ir_reciprocal_mesh(mesh[:3], cell, mesh[3:])
    kept, counts = np.unique(owners if reduced else range(len(steps)), return_counts=True)
    points = (steps[kept] + np.array(mesh[3:]) / 2) / mesh[:3]
    if unit == "tpiba":
        points = points @ atoms.cell.reciprocal() * float(crystal[0].split("A=")[1].split(",")[0])
    rows = (
        " ".join(f"{x:.{digits}f}" for x in point) + f" {2 * count / len(steps):.{digits + 2}f}"
        for point, count in zip(points, counts, strict=True)
    )
    return "\n".join([unit, str(len(kept)), *rows])


@pytest.mark.parametrize(("unit", "digits"), [("crystal", 8), ("crystal", 3), ("tpiba", 3)])
@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize(
    ("crystal", "mesh"),
    [
        (DIAMOND, (6, 6, 6, 0, 0, 0)),
        (DIAMOND, (4, 4, 4, 1, 1, 1)),
        (DISTORTED, (3, 3, 3, 0, 0, 0)),
        (HEXAGONAL, (6, 6, 4, 0, 0, 1)),
        (CUBIC, (7, 7, 2, 1, 1, 0)),
    ],
)
def test_a_mesh_written_out_is_recognised(read, crystal, mesh, unit, reduced, digits):
    job = read(crystal, written_out(crystal, mesh, unit, reduced, digits))
    assert mesh_of(job) == mesh
    assert not job.parameters
    assert digits == 3 or "off the mesh" not in " ".join(job.notes)


@pytest.mark.parametrize(
    ("crystal", "card", "mesh"),
    [
        (DIAMOND, TWO_SPECIAL, (2, 2, 2, 1, 1, 1)),
        (DIAMOND, edited(THREE, "tpiba", "", "0.5 0.5 0.5 4", "0.5,0.5,0.5,4"), (2, 2, 2, 0, 0, 0)),
        (DIAMOND, edited(THREE, "0 0 0 1", "0, 0, 0, 1.d0 G"), (2, 2, 2, 0, 0, 0)),
        (DISTORTED, THREE, (2, 2, 2, 0, 0, 0)),  # pw.x completes a list with the lattice's group
        (CUBIC, "{crystal}\n1\n0.25 0.25 0.25 1", (2, 2, 2, 1, 1, 1)),
        (CUBIC, "crystal_c\n3\n0 0 0 1\n0.75 0 0 4\n0 0.5 0 2", (4, 2, 1, 0, 0, 0)),
    ],
)
def test_lists_as_people_write_them(read, crystal, card, mesh):
    assert mesh_of(read(crystal, card)) == mesh


def test_rounded_points_are_pointed_out(read):
    job = read(CUBIC, "crystal\n2\n0 0 0 1\n0.333 0 0 2", "nosym=T")
    assert mesh_of(job) == (3, 1, 1, 0, 0, 0)
    assert "up to 0.0003 off the mesh" in " ".join(job.notes)


@pytest.mark.parametrize(
    ("card", "keywords", "message"),
    [
        (THREE, "nqx1=3", "nqx1 = 3 .* must divide 2"),
        ("1000000 1000000 1 1 1 1", "", "kpts must be at most 100"),
        ("2 2 2 0 0 0", "nqx2=2000000000", "nqx2 is 2000000000"),
        (THREE, "nosym=T", "with nosym no rotated copies"),
        (edited(THREE, "0.5 4", "0.5 1"), "", "2 x 2 x 2 mesh .* 0.2 of the weight"),
        ("tpiba\n2\n0 0 0 1\n0.25 0 0 6", "", "points are missing"),
        ("crystal\n3\n0.1234 0 0 1\n0.3471 0 0 1\n0.4142 0 0 1", "", "whole or irreducible mesh"),
        ("tpiba_b\n2\ngG 10\nX 1", "", "ADDITIONAL_K_POINTS"),
        (edited(THREE, "tpiba\n3", "tpiba\n2"), "", "should have 2 k-points, but has 3"),
        (edited(THREE, "tpiba\n3", "tpiba\n4"), "", "should have 4 k-points, but has 3"),
        (edited(THREE, "0.5 4", "0.5"), "", "expected a weight"),
        (edited(THREE, "0.5 4", "0.5 -4"), "", "cannot be negative"),
        (edited(THREE, "0.5", "0,5"), "", "decimal point"),
        (edited(THREE, "tpiba", "bohr"), "", "tpiba or crystal"),
        ("tpiba\n1\n0 0 0 0", "", "weight zero"),
        ("crystal\n4 4 4 0 0 0", "", "write K_POINTS automatic"),
        ("tpiba\n3\n0 0 0 1\n.1 0 0 9e-4\n.2 0 0 9e-4", "", "too light for a mesh"),
        ("gamma\nADDITIONAL_K_POINTS tpiba_b\n2\ngG 5\nR 1", "", "'R' is not known"),
        ("gamma\nADDITIONAL_K_POINTS tpiba_b\n2\ngG 1e9\nX 1", "", "the limit is 40000"),
    ],
    ids=range(19),
)
def test_what_is_no_mesh_is_refused_with_its_cause(read, card, keywords, message):
    with pytest.raises(InputError, match=message):
        read(DIAMOND, card, keywords)


@pytest.mark.parametrize("weight", ["0", "1d-8"])
def test_points_of_no_weight_are_computed_beside_the_mesh(read, weight):
    job = read(DIAMOND, edited(WITH_ZERO, "0.3 0", f"0.3 {weight}"))
    assert mesh_of(job) == (2, 2, 2, 0, 0, 0)
    assert job.parameters == {"extra_kpoints": [[0.1, 0.25, 0.05]]}
    relaxation = read(DIAMOND, WITH_ZERO, command="relax")
    assert not relaxation.parameters
    assert "added k-points are left out" in " ".join(relaxation.notes)


@pytest.mark.parametrize(
    ("crystal", "card", "keywords", "qpts"),
    [
        (DIAMOND, "4 4 4 0 0 0", "", None),
        (DIAMOND, "4 4 4 0 0 0", nqx(2), (2, 4, 4)),
        (DIAMOND, "6 6 6 0 0 0", nqx(3, 3, 3), (3, 3, 3)),
        (DIAMOND, "8 8 8 0 0 0", nqx(3, 3, 3), (2, 2, 2)),
        (DIAMOND, "6 6 2 0 0 0", nqx(5, 5, 5), None),
        (DIAMOND, "6 6 1 0 0 0", nqx(4, 4, 2), (3, 3, 1)),
        (DIAMOND, "4 4 4 0 0 0", nqx(8, 8, 8), None),
        (DIAMOND, "gamma", nqx(2, 2, 2), None),
        (DIAMOND, "4 4 4 0 0 0", nqx(2, 2, 2) + " input_dft='pbe'", None),
        (CUBIC, "2 2 2 1 1 1", nqx(2, 2, 2), (1, 1, 1)),
        (CUBIC, "2 1 1 1 0 0", "nosym=T", (1, 1, 1)),
        (CUBIC, "2 1 1 1 0 0", "nosym=T noinv=T", None),
        (DIAMOND, THREE, nqx(2, 2, 2), None),
        (DIAMOND, WITH_ZERO, nqx(1, 1, 1), (1, 1, 1)),
        (DIAMOND, "2 2 2 0 0 0" + ADDITIONAL, "", (1, 1, 1)),
        (DIAMOND, "2 2 2 0 0 0" + ADDITIONAL, nqx(2, 2, 2), None),
    ],
    ids=range(16),
)
def test_the_q_mesh_is_the_one_that_pwx_ends_up_with(read, crystal, card, keywords, qpts):
    assert Settings.parse(read(crystal, card, keywords).settings).qpts == qpts


def test_a_q_mesh_other_than_the_one_asked_for_is_announced(read):
    notes = read(DIAMOND, "8 8 8 0 0 0", nqx(3, 3, 3)).notes
    assert "q-mesh is 2 x 2 x 2 in place of 3 x 3 x 3" in " ".join(notes)
    assert "q-mesh" not in " ".join(read(DIAMOND, "8 8 8 0 0 0", nqx(4, 4, 4)).notes)


def test_a_list_without_nqx_which_stops_pwx_gets_the_whole_mesh(read):
    job = read(DIAMOND, WITH_ZERO)
    assert "qpts" not in job.settings
    assert "Here the q-mesh is 2 x 2 x 2" in " ".join(job.notes)


def test_flags_replace_the_meshes_of_the_file(read):
    def meshes(**flags):
        settings = Settings.parse(read(DIAMOND, "4 4 4 0 0 0", nqx(2, 2, 2), **flags).settings)
        return settings.kpts, settings.qpts

    assert meshes(kpts="3 3 3") == ((3, 3, 3), None)
    assert meshes(qpts="1 1 1") == ((4, 4, 4), (1, 1, 1))


@pytest.mark.parametrize(
    ("crystal", "card", "keywords", "symmetry", "note"),
    [
        (DIAMOND, "2 2 2 0 0 0", "noinv=T force_symmorphic=T", "auto", None),
        (DIAMOND, "2 2 2 0 0 0", "nosym_evc=T", False, None),
        (DIAMOND, "2 2 2 1 1 1", "", "auto", None),
        (DIAMOND, "2 2 2 1 1 1", "nosym=T", False, None),
        (DIAMOND, "2 2 2 1 1 1", "nosym_evc=T", "auto", None),
        (DIAMOND, "2 2 2 1 1 1", "calculation='md'", "auto", "k-mesh"),
        (DISTORTED, "2 2 2 1 1 1", "", "auto", "k-mesh"),
        (DISTORTED, "2 2 2 1 1 1", "nosym=T", False, None),
        (DIAMOND, "2 2 1 0 0 0", "", "auto", "k-mesh"),
        (DIAMOND, "2 2 2 0 0 0", nqx(2, 2, 1), "auto", "q-mesh"),
        (DIAMOND, "2 2 2 0 0 0", nqx(2, 2, 1) + " nosym=T", False, None),
    ],
    ids=range(11),
)
def test_symmetry_follows_pwx_or_a_note_says_not(read, crystal, card, keywords, symmetry, note):
    job = read(crystal, card, keywords)
    assert Settings.parse(job.settings).symmetry == symmetry
    lacking = [each.split()[1] for each in job.notes if "lacks the symmetry" in each]
    assert lacking == [note] * bool(note)

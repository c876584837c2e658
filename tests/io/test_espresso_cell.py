"""vc-relax and tstress in the inputs of pw.x."""

import shutil

import pytest
from input_samples import ESPRESSO, edited

from daskisdf.errors import InputError
from daskisdf.io.espresso.cell import cell_keywords
from daskisdf.io.job import read_job
from daskisdf.jobs.parameters import RelaxParameters
from daskisdf.units import GPA

INPUT = """&control calculation='vc-relax' pseudo_dir='pseudo' /
&system ibrav=7 celldm(1)=7.2 celldm(3)=1.5 nat=1 ntyp=1 ecutwfc=10 /
&electrons /
&ions /
&cell KEYWORDS /
ATOMIC_SPECIES
Si 28 Si.gth
ATOMIC_POSITIONS crystal
Si 0 0 0
K_POINTS gamma
"""


@pytest.fixture
def read(tmp_path):
    shutil.copytree(ESPRESSO / "pseudo", tmp_path / "pseudo")

    def job_of(keywords, *edits, command=None, **overrides):
        (tmp_path / "pw.in").write_text(edited(INPUT, "KEYWORDS", keywords, *edits))
        return read_job(tmp_path / "pw.in", command=command, overrides=overrides)

    return job_of


@pytest.mark.parametrize("command", [None, "relax"])
def test_vc_relax_is_read_and_written_in_kbar(read, command):
    job = read("press=50 press_conv_thr=0.1 cell_dofree='2dxy'", command=command)
    parameters = RelaxParameters.parse(job.parameters)
    assert (job.command, parameters.relax_cell, parameters.cell_dofree) == ("relax", True, "2Dxy")
    assert (parameters.pressure, parameters.smax) == pytest.approx((5 * GPA, 0.01 * GPA))
    assert "press" not in " ".join(job.notes)
    written = cell_keywords(parameters.model_dump(mode="json"), False, [])
    assert written == pytest.approx({"press": 50, "press_conv_thr": 0.1, "cell_dofree": "2Dxy"})


@pytest.mark.parametrize(
    ("word", "expected"),
    [("ibrav", ("all", True)), ("ibrav+2Dxy", ("2Dxy", True)), ("default", ("all", False))],
)
def test_ibrav_keeps_the_lattice(read, word, expected):
    parameters = RelaxParameters.parse(read(f"cell_dofree='{word}'").parameters)
    assert (parameters.cell_dofree, parameters.keep_lattice) == expected


def test_the_namelist_counts_only_if_the_cell_moves(read):
    assert "pressure" not in read("press=50", "vc-relax", "relax").parameters
    assert "pressure" not in read("press=50", relax_cell=False).parameters
    assert "pressure" in read("press=50", "vc-relax", "relax", relax_cell=True).parameters


def test_tstress_asks_for_the_stress(read):
    assert read("", "'vc-relax'", "'scf' tstress=.true.").settings["stress"] is True


@pytest.mark.parametrize(
    ("keywords", "edits", "message"),
    [
        ("cell_dofree='ibrav'", ("=1.5", "=1"), "more symmetry than its ibrav"),
        ("cell_dynamics='pr'", (), "cell_dynamics"),
        ("", ("vc-relax", "vc-md"), "--ensemble npt"),
    ],
)
def test_what_cannot_be_followed_is_refused(read, keywords, edits, message):
    with pytest.raises(InputError, match=message):
        read(keywords, *edits)

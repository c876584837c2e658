"""Keywords and cards that change nothing in pw.x are taken; the others are refused by cause."""

import pytest

from daskisdf import InputError
from daskisdf.io.job import read_job

INPUT = """\
&control calculation='scf' /
&system ibrav=1, A=3.2, nat=2, ntyp=1, ecutwfc=10, input_dft='pbe0' {} /
ATOMIC_SPECIES
H 1.008 H.upf
ATOMIC_POSITIONS angstrom
H 0 0 0
H 0 0 0.8
K_POINTS gamma
{}"""


@pytest.fixture
def read(tmp_path):
    def job_of(keywords="", cards="", calculation="scf"):
        (tmp_path / "pw.in").write_text(INPUT.format(keywords, cards).replace("scf", calculation))
        return read_job(tmp_path / "pw.in", overrides={"pseudopotentials": "gth-pbe"})

    return job_of


@pytest.mark.parametrize(
    ("keywords", "cards", "listed"),
    [
        ("emass=400 isave=10 exx_type='bands'", "", "emass, isave, exx_type"),
        ("/\n&fcp fcp_mass=3 /\n&rism nsolv=1 laue_nfit=4", "", "fcp_mass, nsolv, laue_nfit"),
        ("dipfield=.true. edir=3", "", "dipfield, edir"),
        ("tefield=.true. eamp=0", "", "tefield, eamp"),
        ("lda_plus_u=.false. Hubbard_U(1)=4", "", "lda_plus_u, hubbard_u"),
        ("london_rcut=100", "", "london_rcut"),
        ("", "CONSTRAINTS\n1\n'distance' 1 2\n", "CONSTRAINTS"),
        ("", "OCCUPATIONS\n1 1\n", "OCCUPATIONS"),
    ],
)
def test_what_is_idle_is_listed_and_changes_nothing(read, keywords, cards, listed):
    job = read(keywords, cards)
    assert job.settings == read().settings
    assert f"Ignored, since they do not change the result: {listed}." in job.notes


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"keywords": "tefield=.true."}, "no electric fields"),
        ({"keywords": "tefield=.true. dipfield=.true. eamp=0"}, "--boundary slab"),
        ({"keywords": "Hubbard_U(1)=4"}, r"no DFT\+U"),
        ({"keywords": "london=.true. london_rcut=100"}, "london_rcut = 100 is not supported"),
        ({"keywords": "remove_rigid_rot=.true."}, "rigid rotations"),
        ({"keywords": "nelec=3"}, "use tot_charge"),
        ({"keywords": "occupations='tetrahedra_opt'"}, "--smearing none"),
        ({"keywords": "occupations='from_input'", "cards": "OCCUPATIONS\n1 1"}, "set by hand"),
        ({"cards": "CONSTRAINTS\n1\n'distance' 1 2", "calculation": "relax"}, "no constraints"),
        ({"cards": "ATOMIC_FORCES\nH 0 0 1\nH 0 0 0"}, "no external forces"),
    ],
)
def test_what_acts_is_refused_with_its_cause(read, given, cause):
    with pytest.raises(InputError, match=cause):
        read(**given)


def test_localised_exchange_is_computed_whole_with_a_note(read):
    job = read("localization_thr=0.004")
    assert job.settings == read().settings
    assert any(note.startswith("Not followed: localization_thr") for note in job.notes)

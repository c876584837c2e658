import json
from pathlib import Path

import pytest

from daskisdf.jobs.parameters import PARAMETERS
from daskisdf.settings import Settings, UserSettings

PW_INPUT = """\
&control calculation='scf' /
&system ibrav=1, A=3.2, nat=2, ntyp=1, ecutwfc=10 /
&electrons /
ATOMIC_SPECIES
H 1.008 nowhere.upf
ATOMIC_POSITIONS angstrom
H 0 0 0
H 0 0 0.8
K_POINTS gamma
"""


def checked(daskisdf, line):
    done = daskisdf(f"check --json {line}")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def test_a_structure_needs_no_cutoff_and_no_pseudopotential(daskisdf):
    Path("a.xyz").write_text("2\n\nOg 0 0 0\nC 0 0 2\n")
    found = checked(daskisdf, "a.xyz --cell 5 6 7")
    assert (found["formula"], found["natoms"]) == ("COg", 2)
    assert (found["volume_A3"], found["min_distance_A"]) == pytest.approx((210, 2))


def test_a_cutoff_gives_the_sizes_and_nothing_is_written(daskisdf):
    found = checked(daskisdf, "h2.xyz --ecut '5 Ha' --steps 3 --temperature 300")
    assert (found["command"], found["electrons"], found["bands"]) == ("md", 2, 1)
    assert found["memory_bytes"] > 0
    assert [path.name for path in Path().iterdir()] == ["h2.xyz"]


@pytest.mark.parametrize(
    "line",
    [
        "h2.xyz --ecut 5 Ha --kpts 2 2 1 --charge -2 --exchange-cutoff 20 ry",
        "--ecut=5 Ha --charge=-2 --EXCHANGE_CUTOFF 10Ha --kpts 2, 2, 1 h2.xyz",
        "--kpts 2x2x1 --ecut '10 Ry' --charge \u22122 --exchange-cutoff '10 Ha' -- h2.xyz",
    ],
)
def test_flags_as_people_type_them(daskisdf, line):
    expected = Settings(ecut="5 Ha", kpts=(2, 2, 1), charge=-2, exchange_cutoff="10 Ha")
    assert checked(daskisdf, line)["settings"] == expected.as_input()


@pytest.mark.parametrize("between", [" ", ",", " --pseudopotentials "])
def test_pseudopotentials_for_several_elements(daskisdf, between):
    Path("a.xyz").write_text("2\n\nLi 0 0 0\nH 0 0 1.6\n")
    line = f"--pseudopotentials Li=GTH-PBE-q3{between}H=GTH-PADE-q1 a.xyz --cell 4 --ecut 5 Ha"
    chosen = checked(daskisdf, line)["settings"]["pseudopotentials"]
    assert chosen == {"Li": "GTH-PBE-q3", "H": "GTH-PADE-q1"}


@pytest.mark.parametrize(
    "line",
    [
        "h2.xyz --nbands 3 --exx-fraction 0.3 --exchange direct --kpts size=2 3 1 --ecut 5 Ha",
        "--kpts size=2x3x1 gamma=no --kpts-shift 1 0 0 h2.xyz --ecut 5 Ha --nbands 3 --bands 3 "
        "--exact-fraction .3 --exchange exact",
        "job.toml --nbands 3",
        """job.toml --bands 3 --kpts '{"size": [2, 3, 1]}'""",
    ],
)
def test_the_names_of_other_programs(daskisdf, line):
    Path("job.toml").write_text(
        'structure = "h2.xyz"\necut = "5 Ha"\nnbands = 7\nexx_fraction = 0.3\nexchange = "direct"\n'
        "kpts = { size = [2, 3, 1] }\n"
    )
    mesh = {"kpts": (2, 3, 1), "kpts_shift": (1, 0, 0)}
    expected = Settings(ecut="5 Ha", bands=3, exact_fraction=0.3, exchange="exact", **mesh)
    assert checked(daskisdf, line)["settings"] == expected.as_input()


@pytest.mark.parametrize(
    ("line", "group", "computed"),
    [
        ("h2.xyz", 123, 6),
        ("--symmetry h2.xyz", 123, 6),
        ("h2.xyz --qpts 2 1 1", 123, 9),
        ("h2.xyz --no-symmetry", 123, 10),
        ("--symmetry false h2.xyz", 123, 10),
        ("h2.xyz --symmetry=.FALSE.", 123, 10),
        ("job.toml", 123, 10),
        ("job.toml --symmetry auto", 123, 6),
        ("h2.xyz --steps 3 --temperature 300", None, 10),
    ],
)
def test_the_space_group_and_the_kpoints_to_compute(daskisdf, line, group, computed):
    Path("job.toml").write_text('structure = "h2.xyz"\nsymmetry = false\nqpts = [2, 2, 1]\n')
    line += " --ecut 5 Ha --kpts 4 4 1"
    found = checked(daskisdf, line)
    assert (found["space_group"], found["irreducible_kpoints"]) == (group, computed)
    text = daskisdf(f"check {line}").stdout
    assert ("space group" in text, f"{computed} of a 4 x 4 x 1 mesh" in text) == (bool(group), True)


def test_two_names_with_two_values_are_refused(daskisdf):
    done = daskisdf("check h2.xyz --ecut 5 Ha --bands 3 --nbands 4")
    assert done.exit_code == 2
    assert "given twice" in done.stderr


@pytest.mark.parametrize("moments", ["-1 -1", "H=-1", "-1,-1", "'[-1, -1]'"])
@pytest.mark.parametrize("file", ["h2.xyz", "pw.in --pseudopotentials gth-pbe"])
def test_moments_turn_spin_on(daskisdf, file, moments):
    Path("pw.in").write_text(PW_INPUT)
    done = daskisdf(f"check --moments {moments} {file} --ecut 5 Ha --json")
    assert (json.loads(done.stdout)["spins"], json.loads(done.stdout)["bands"]) == (2, 2)


def test_a_low_cutoff_is_named_by_check_and_by_a_run(daskisdf):
    (note,) = checked(daskisdf, "h2.xyz --ecut 5 Ha")["notes"]
    assert "too low" in note
    assert note in daskisdf("scf h2.xyz --ecut 5 Ha --xc PBE --quiet").stderr
    assert checked(daskisdf, "h2.xyz --ecut 20 Ha")["notes"] == []


def test_flags_override_a_job_file(daskisdf):
    Path("job.toml").write_text(
        'command = "md"\nstructure = "h2.xyz"\nECUT = "5 Ha"\nxc = "PBE"\nsteps = 9\n'
        'dispersion = "D2"\noutput-interval = 3\noverwrite = true\n'
    )
    flags = "--ecut 6 Ha --dispersion none --output-interval 1 --no-overwrite"
    found = checked(daskisdf, f"job.toml {flags}")
    assert found["settings"] == Settings(ecut="6 Ha", xc="PBE").as_input()
    assert [found["job"][key] for key in ("steps", "output_interval", "overwrite")] == [9, 1, False]


def test_a_pw_input_that_cannot_run_still_shows_its_structure(daskisdf):
    Path("pw.in").write_text(PW_INPUT)
    found = checked(daskisdf, "pw.in")
    assert (found["formula"], found["runnable"]) == ("H2", False)
    assert "nowhere.upf" in found["refusal"]
    assert checked(daskisdf, "pw.in --pseudopotentials gth-pbe")["runnable"]
    assert daskisdf("check pw.in --ecut 5 Ha").exit_code == 2


@pytest.mark.parametrize("command", PARAMETERS)
def test_every_setting_is_a_flag(daskisdf, command):
    words = daskisdf(f"{command} --help").stdout.split()
    names = [*UserSettings.names(), *PARAMETERS[command].model_fields]
    assert {"--" + name.replace("_", "-") for name in names} <= set(words)


def test_a_file_name_cannot_steer_the_terminal(daskisdf):
    name = "[red]\x1b[2J\udcff.xyz"
    Path("h2.xyz").rename(name)
    assert "[red]\\x1b[2J\\udcff.xyz" in daskisdf(f"check '{name}'").stdout

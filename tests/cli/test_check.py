import json
from pathlib import Path

import pytest

from daskisdf.jobs.parameters import PARAMETERS
from daskisdf.settings import Settings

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
    names = [*Settings.model_fields, *PARAMETERS[command].model_fields]
    assert {"--" + name.replace("_", "-") for name in names} <= set(words)


def test_a_file_name_cannot_steer_the_terminal(daskisdf):
    name = "[red]\x1b[2J\udcff.xyz"
    Path("h2.xyz").rename(name)
    assert "[red]\\x1b[2J\\udcff.xyz" in daskisdf(f"check '{name}'").stdout

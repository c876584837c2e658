"""Cluster files, and the job scripts made from them."""

import datetime
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from clusters import DEPLOY, SMALL_JOB, program

from daskisdf import InputError
from daskisdf.cluster.description import Description
from daskisdf.cluster.keys import Keys
from daskisdf.cluster.scripts import job_script, make_job
from daskisdf.cluster.systems import SYSTEMS
from daskisdf.io.tables import read_table


def describe(system="slurm", **values):
    return Description.parse({"system": system, **SMALL_JOB, **values})


def script_of(description, folder=Path("/keys")):
    keys = Keys(folder / "tls.crt", folder / "tls.key")
    return job_script(make_job(description, keys, "tls://127.0.0.1:1", "job0"), description)


def execute(script, system, **environment):
    if system == "htcondor":
        quoted = re.search(r"""^Arguments = "-c '(.*)'"$""", script, re.MULTILINE)[1]
        assert "$" not in quoted.replace("$(DOLLAR)", "")
        script = quoted.replace("''", "'").replace('""', '"').replace("$(DOLLAR)", "$")
    environment["PATH"] = "/usr/bin:/bin"
    return subprocess.check_output(["bash", "-c", script], text=True, env=environment, cwd="/")


HEADERS = {
    "slurm": ["#SBATCH --cpus-per-task=32", "#SBATCH --mem=112G", "#SBATCH -t 04:00:00"],
    "pbs": ["#PBS -l select=1:ncpus=32:mem=112GB", "#PBS -l walltime=04:00:00"],
    "lsf": ["#BSUB -n 32", '#BSUB -R "span[hosts=1]"', "#BSUB -W 04:00"],
    "sge": ["#$ -pe smp 16", "#$ -l h_vmem=4G", "#$ -l h_rt=04:00:00"],
    "htcondor": ["MY.DaskWorkerCores = 16", "MY.DaskWorkerDisk = 20000000000", "Queue"],
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_shipped_files_ask_for_what_they_say(system):
    script = script_of(Description.parse(read_table(DEPLOY / f"{system}.toml", Description)))
    assert set(HEADERS[system]) <= set(script.splitlines())
    assert "--nthreads 4" in script
    assert "--protocol tls" in script
    assert "--tls-key /keys/tls.key" in script
    assert "--dashboard-address 127.0.0.1:0" in script
    assert ("--lifetime 13860s --lifetime-stagger 240s" in script) == (system != "htcondor")


@pytest.mark.parametrize("path", sorted(DEPLOY.glob("*.toml")), ids=lambda path: path.name)
def test_the_commented_keys_of_the_shipped_files_are_valid(path, tmp_path):
    (tmp_path / "all.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", path.read_text()))
    assert "dask_worker" in script_of(
        Description.parse(read_table(tmp_path / "all.toml", Description))
    )


@pytest.mark.parametrize("system", SYSTEMS)
def test_awkward_paths_reach_the_worker_unchanged(system, tmp_path, monkeypatch):
    folder = tmp_path / """it's "a" $(echo b) `echo c`; d & %s"""
    python = program(folder / "python", 'printf "%s\\n" "$PWD" "$GREETING" "$@"')
    monkeypatch.chdir(folder)
    description = describe(
        system,
        python=str(python),
        local_directory="$SCRATCH/x y; $(echo z)",
        job_script_prologue=['export GREETING="$(echo hello)" # a comment'],
    )
    words = execute(script_of(description, folder), system, SCRATCH="/fast disk").splitlines()
    assert words[:2] == [str(folder), "hello"]
    assert words[words.index("--tls-key") + 1] == str(folder / "tls.key")
    assert words[words.index("--local-directory") + 1] == "/fast disk/x y; $(echo z)"


@pytest.mark.parametrize("name", Description.model_fields)
@pytest.mark.parametrize("ending", ["\necho x", "\recho x", "\x00", "\u2028x", " \\"])
def test_no_value_can_start_a_line_of_its_own(name, ending):
    with pytest.raises(InputError, match=name):
        Description.parse({"system": "pbs", **SMALL_JOB, name: f"-a{ending}"})


@pytest.mark.parametrize("name", ["queue", "account", "job_name", "resource_spec", "interface"])
@pytest.mark.parametrize("value", ["a\n", "a b", "a;b", "$(a)", "`a`", 'a"', "-a", "a#", ""])
def test_header_values_are_single_words(name, value):
    with pytest.raises(InputError, match=name):
        describe("pbs", **{name: value})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"waltime": "1 h"}, "Did you mean 'walltime'"),
        ({"partition": "a"}, "Did you mean 'queue'"),
        ({"system": "slrum"}, "Did you mean 'slurm'"),
        ({"cores": None}, "cores is required"),
        ({"walltime": None}, "walltime is required"),
        ({"walltime": "2:00"}, "ambiguous"),
        ({"walltime": 30}, "ambiguous"),
        ({"memory": 64}, "with its unit"),
        ({"memory": "1 GB", "cores": 64}, "for a whole job"),
        ({"cores": 6, "processes": 4}, "must divide"),
        ({"jobs": 0}, "at least 1"),
        ({"minimum_jobs": 2}, "more than jobs"),
        ({"lifetime": "10 min"}, "less than walltime"),
        ({"lifetime_stagger": "5 min"}, "a quarter"),
        ({"host": "0.0.0.0"}, "at which workers reach"),
        ({"disk": "1 GB"}, "slurm has no disk"),
        ({"system": "sge", "cores": 2}, "parallel environment"),
        ({"job_extra_directives": ["#SBATCH -N 1"]}, "--constraint"),
        ({"system": "htcondor", "job_extra_directives": ["queue = 5"]}, "requirements"),
        ({"job_script_prologue": ["echo 'open"]}, "whole shell command"),
        ({"job_script_prologue": ["#SBATCH -N 1"]}, "go in job_extra_directives"),
    ],
)
def test_a_bad_file_is_refused_with_the_remedy(values, message):
    with pytest.raises(InputError, match=message):
        describe(**values)


@pytest.mark.parametrize("walltime", ["1:30:00", "90 min", "1h30m", datetime.time(1, 30)])
def test_a_wall_time_is_written_as_each_queue_reads_it(walltime):
    assert "#SBATCH -t 01:30:00\n" in script_of(describe("slurm", walltime=walltime))
    assert "#BSUB -W 01:30\n" in script_of(describe("lsf", walltime=walltime))


def test_all_the_cores_of_a_job_are_used():
    for cores in (1, 2, 6, 7, 10, 128):
        words = shlex.split(script_of(describe(cores=cores, memory="99 GB")), comments=True)
        processes = int(words[words.index("--nworkers") + 1]) if "--nworkers" in words else 1
        assert processes * int(words[words.index("--nthreads") + 1]) == cores

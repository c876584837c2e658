"""Cluster files, and the job scripts made from them."""

import datetime
import re
import shlex
import socket
import subprocess
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import dask
import psutil
import pytest
import yaml
from clusters import DEPLOY, SMALL_JOB, program

from daskisdf import InputError
from daskisdf.cluster.description import Description
from daskisdf.cluster.keys import Keys
from daskisdf.cluster.network import scheduler_options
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


@pytest.fixture
def jobqueue(tmp_path, monkeypatch):
    """Writes the user's jobqueue.yaml, and has Dask read it."""

    def write(system, text):
        (tmp_path / "jobqueue.yaml").write_text(
            yaml.dump({"jobqueue": {system: yaml.safe_load(text)}})
        )
        dask.config.refresh(paths=[str(tmp_path)])

    with monkeypatch.context() as patch:
        patch.setattr(dask.config, "collect", partial(dask.config.collect, paths=[str(tmp_path)]))
        yield write
    dask.config.refresh()


SITE = """
    name: site
    cores: 36
    memory: 72GiB
    processes: 6
    walltime: '00:30:00'
    queue: regular
    interface: ib0
    python: apptainer exec image.sif python
    local-directory: $TMPDIR
    log-directory: /scratch/logs
    death_timeout: 15
    job-extra-directives: [--exclusive]
    job-directives-skip: [--mem]
    job-script-prologue: ['if true; then', 'module load python', fi]
    worker-extra-args: [--worker-port, '9000:9100', --lifetime, 25m, --lifetime-stagger, 2m]
"""


def test_jobqueue_yaml_fills_in_what_the_file_leaves_open(jobqueue):
    jobqueue("slurm", SITE)
    description = Description.parse({"system": "slurm"})
    assert (description.log_directory, description.retirement) == ("/scratch/logs", (1500, 120))
    script = script_of(description)
    for part in [
        *("-J site", "-p regular", "--cpus-per-task=36", "-t 00:30:00", "#SBATCH --exclusive"),
        *("then\nmodule load python\nfi", " apptainer exec image.sif python -m", "--nworkers 6"),
        *("--memory-limit 12.00GiB", "--death-timeout 15", "--local-directory $TMPDIR"),
        *("--worker-port 9000:9100", "--interface ib0", "--tls-key"),
    ]:
        assert part in script
    assert "--mem=" not in script


def test_the_cluster_file_wins_over_jobqueue_yaml(jobqueue):
    jobqueue("slurm", SITE)
    own = {"job_extra_directives": [], "job_script_prologue": [], "python": "py", "interface": "e1"}
    script = script_of(describe(cores=8, **own))
    assert not re.search("exclusive|module load|apptainer|ib0", script)
    for part in ("--nthreads 4", "-t 00:10:00", "--lifetime 510s --lifetime-stagger 30s --inter"):
        assert part in script


@pytest.mark.filterwarnings("ignore:.*has been renamed")
def test_old_names_and_tables_of_directives_are_read(jobqueue):
    jobqueue("htcondor", "{disk: 5 GB, job-extra: {+Site: 3}, env-extra: [source env]}")
    script = script_of(describe("htcondor"))
    assert all(part in script for part in ("+Site = 3", "Disk = 5000000000", "source env"))


@pytest.mark.parametrize(
    ("system", "walltime", "seconds"),
    [
        *[
            ("slurm", *pair)
            for pair in [(30, 1800), ("2:30", 150), ("1-2", 93600), ("1-0:1", 86460)]
        ],
        *[("lsf", *pair) for pair in [(30, 1800), ("2:30", 9000)]],
        *[("pbs", *pair) for pair in [(300, 300), ("2:30", 150), ("1:00:30", 3630)]],
    ],
)
def test_a_wall_time_in_jobqueue_yaml_is_read_as_its_queue_would(
    jobqueue, system, walltime, seconds
):
    jobqueue(system, f"walltime: {walltime!r}")
    assert describe(system, walltime=None).walltime == pytest.approx(seconds)


@pytest.mark.parametrize("text", ["memory: plenty", "walltime: soon", "cores: many"])
def test_a_bad_value_in_jobqueue_yaml_names_that_file(jobqueue, text):
    jobqueue("slurm", text)
    with pytest.raises(InputError, match=r"jobqueue\.yaml"):
        Description.parse({"system": "slurm"})


@pytest.fixture
def interfaces(monkeypatch):
    """A login node whose name resolves to loopback. Nothing is bound or looked up."""
    table = {"lo": "127.0.0.1", "down0": "10.0.0.9", "site0": "10.0.0.1", "site1": "10.0.1.1"}
    names = {socket.gethostname(): "127.0.1.1", "login1": "127.0.1.1", "other": "10.0.1.1"}
    address = partial(SimpleNamespace, family=socket.AF_INET)
    monkeypatch.setattr(
        psutil, "net_if_addrs", lambda: {n: [address(address=a)] for n, a in table.items()}
    )
    monkeypatch.setattr(
        psutil, "net_if_stats", lambda: {n: SimpleNamespace(isup=n != "down0") for n in table}
    )
    monkeypatch.setattr(socket, "gethostbyname", lambda name: names.get(name, name))
    return table


@pytest.mark.parametrize(
    ("text", "values", "expected"),
    [
        ("{}", {}, ("10.0.0.1", 0)),
        ("{}", {"host": "login1"}, ("10.0.0.1", 0)),
        ("{}", {"host": "127.0.0.1", "port": 81}, ("127.0.0.1", 81)),
        ("interface: site1", {}, ("10.0.1.1", 0)),
        ("{interface: ib0, scheduler-options: {interface: site1, port: 80}}", {}, ("10.0.1.1", 80)),
        ("scheduler_options: {host: 'tcp://other:80'}", {}, ("10.0.1.1", 80)),
        (
            "scheduler-options: {host: other, port: 80}",
            {"interface": "site0", "port": 81},
            ("10.0.0.1", 81),
        ),
    ],
)
def test_the_scheduler_listens_where_workers_can_reach_it(
    jobqueue, interfaces, text, values, expected
):
    jobqueue("slurm", text)
    options = scheduler_options(describe(**{"host": None} | values))
    assert (options["host"], options["port"]) == expected


def test_a_machine_with_only_loopback_is_refused(interfaces):
    del interfaces["site0"], interfaces["site1"]
    with pytest.raises(InputError, match="only loopback"):
        scheduler_options(describe(host=None))


def test_the_dashboard_takes_the_users_port_and_stays_on_loopback(jobqueue):
    jobqueue("slurm", "scheduler-options: {dashboard_address: ':9', worker-ttl: 60s}")
    expected = {"host": "127.0.0.1", "port": 0, "worker_ttl": "60s"}
    assert scheduler_options(describe()) == expected | {"dashboard_address": "127.0.0.1:9"}
    assert scheduler_options(describe(dashboard_port=0))["dashboard_address"] == "127.0.0.1:0"

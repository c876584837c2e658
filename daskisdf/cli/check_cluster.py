"""What `check` says of a cluster file: the jobs that it asks for, and their script."""

import re
import shlex
import shutil
from datetime import timedelta
from pathlib import Path

from daskisdf.cli.sections import Section, counted, rows
from daskisdf.io.text import naming, plain_signs, read_verbatim

_KEY = r"""^[ \t]*["']?({})["']?[ \t]*[=:]"""


def is_cluster_file(path: str) -> bool:
    """Told by content, as every input is. A pipe is not looked into: it can be read only once."""
    text = plain_signs(read_verbatim(path)) if Path(path).expanduser().is_file() else ""

    def has(keys: str) -> bool:
        return bool(re.search(_KEY.format(keys), text, re.IGNORECASE | re.MULTILINE))

    is_other = has("structure|command|ecut|ibrav|calculation")
    return (
        has("cores|walltime|jobs") or (has("system") and path.endswith(".toml"))
    ) and not is_other


def cluster_section(path: str, *, with_script: bool) -> Section:
    """Nothing is submitted, and no scheduler is started."""
    from daskisdf.cluster.description import Description
    from daskisdf.cluster.keys import Keys
    from daskisdf.cluster.scripts import job_script, make_job
    from daskisdf.io.tables import read_table

    table = read_table(path, Description)
    with naming(path):
        asked = Description.parse(table)
        job = make_job(asked, Keys(Path("tls.crt"), Path("tls.key")), "tls://SCHEDULER:PORT", "0")
    script, submit = job_script(job, asked), shlex.split(job.submit_command)[0]
    workers, threads = asked.jobs * asked.workers_per_job, asked.cores // asked.workers_per_job
    can_submit = shutil.which(submit) is not None
    lines = [
        ("system", asked.system),
        ("queue", asked.queue),
        ("account", asked.account),
        ("jobs", f"{asked.jobs} of {counted(asked.cores, 'core')} and {asked.memory / 1e9:g} GB"),
        ("workers", f"{workers} of {counted(threads, 'thread')}"),
        ("wall time", asked.walltime and timedelta(seconds=round(asked.walltime))),
        ("submitted with", submit + ", which this machine lacks" * (not can_submit)),
    ]
    text = rows(f"Cluster from {path}", (row for row in lines if row[1]))
    if with_script:
        text = f"{text.lstrip()}\n\nThe script of a job:\n\n{script.rstrip()}"
    facts = {"system": asked.system, "jobs": asked.jobs, "cores": asked.jobs * asked.cores}
    facts |= {"workers": workers, "memory_bytes": asked.jobs * asked.memory}
    facts |= {"walltime_s": asked.walltime, "can_submit": can_submit, "script": script}
    return Section(text, {"cluster": facts})

"""What `check` says of a store: its job, how far it is, and whether it is whole."""

from pathlib import Path

from daskisdf.cli.describe import heading
from daskisdf.cli.sections import Section, rows
from daskisdf.errors import InputError
from daskisdf.io.store.checkpoints import Marker, markers_of, newest_whole, read_checkpoint
from daskisdf.io.store.groups import Group, read_root
from daskisdf.io.store.header import located
from daskisdf.io.store.lock import require_unlocked
from daskisdf.io.store.reading import open_run
from daskisdf.io.store.trajectory import Trajectory
from daskisdf.jobs import stored_job
from daskisdf.jobs.parameters import ResumeParameters


def store_section(store: str, changes: ResumeParameters) -> Section:
    """The job as `resume` would run it. The store is read as `resume` reads it, and not changed."""
    path = located(store)
    root, job, running = read_root(path), stored_job(path, changes), _is_running(path)
    markers, frames = markers_of(root), root.arrays["step"].shape[0]
    step = markers[0].step if markers else None
    if not running:  # a run removes its old checkpoints as it goes
        open_run(path)
        step = _whole_checkpoint(path, root).step if markers else None
    status = root.attributes["status"]
    if markers and step != markers[0].step:
        status = "unfinished"
    checkpoint = "none" if step is None else f"step {step}" if step >= 0 else "in the first SCF"
    lines = [
        ("status", status + ", and a run is writing it" * running),
        ("frames", frames),
        ("checkpoint", checkpoint + ", verified" * (step is not None and not running)),
        ("format", root.attributes["format_version"]),
        ("started by", f"daskisdf {root.attributes['versions']['daskisdf']}"),
    ]
    facts = {"status": status, "running": running, "frames": frames, "checkpoint_step": step}
    facts["format_version"] = root.attributes["format_version"]
    head = heading(store, job.kind, job.atoms, job.settings, job.parameters, job.sources)
    advice = "\n\n`daskisdf resume` continues it." * (status == "unfinished" and not running)
    return head + Section(rows("Store", lines) + advice, {"store": facts})


def _is_running(path: Path) -> bool:
    try:
        require_unlocked(path)
    except InputError:
        return True
    return False


def _whole_checkpoint(path: Path, root: Group) -> Marker:
    along_step = {name: each for name, each in root.arrays.items() if "step" in (each.dims or ())}

    def verify(marker: Marker) -> None:
        checkpoint = read_checkpoint(path, marker)
        Trajectory(along_step, checkpoint.frames, checkpoint.frame_checksums)
        checkpoint.load()

    return newest_whole(markers_of(root), verify)[0]

"""Kills, full disks, damaged files and second writers."""

import errno
import fcntl
import json
import os
import shutil
import signal
import sys
import threading

import pytest
import xarray as xr
from classical import SETTINGS, after_step, assert_same_frames, cluster, frames, md, resume

from daskisdf import InputError, jobs, open_run
from daskisdf.io.store import read_electrons
from daskisdf.jobs.parameters import ScfParameters

pytestmark = pytest.mark.usefixtures("stand_in")

DAMAGES = {
    "missing": lambda file: file.unlink(),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:-9]),
    "empty": lambda file: file.write_bytes(b""),
    "zeros": lambda file: file.write_bytes(bytes(file.stat().st_size)),
}


def slots(store):
    return [store / "checkpoints" / entry["slot"] for entry in frames(store).attrs["checkpoints"]]


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != "lock")
    return {file.relative_to(folder): file.read_bytes() for file in files}


@pytest.mark.parametrize("stride", [7, 1])
@pytest.mark.slow
def test_the_store_is_whole_at_every_moment_of_a_write(store, unbroken, monkeypatch, stride):
    """A copy taken at an fsync is what a reader sees then, and what a kill leaves."""
    md(store, 3, mts=3, checkpoint_interval=1)
    copies, calls, one_at_a_time = [], iter(range(10**6)), threading.Lock()

    def copy(_):
        with one_at_a_time:  # Several threads write the chunks.
            if next(calls) % stride == 0:
                copies.append(shutil.copytree(store, store.with_name(f"copy-{len(copies)}")))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", copy)
        resume(store, steps=4)
    assert len(copies) > 40 // stride
    whole = frames(unbroken("mts"))
    for path in copies:
        seen = frames(path)
        xr.testing.assert_equal(seen, whole.isel(step=slice(seen.sizes["step"])))
        resume(path, steps=8, checkpoint_interval=100)
        xr.testing.assert_equal(frames(path), whole)
        assert len(list((path / "checkpoints").iterdir())) == 4  # two slots, lock and zarr.json


@pytest.mark.parametrize("successes", [0, 4, 12, 30, 48])
def test_a_full_disk_leaves_the_last_checkpoint_whole(store, unbroken, monkeypatch, successes):
    calls, fsync = iter(range(10**6)), os.fsync

    def filling(descriptor):
        if next(calls) >= successes:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        fill = after_step(3, lambda: patch.setattr(os, "fsync", filling))
        md(store, 8, checkpoint_interval=1, observer=fill)
    assert read_electrons(store).step == 3
    resume(store, checkpoint_interval=100)
    assert_same_frames(store, unbroken("nve"))


@pytest.mark.parametrize(
    ("damage", "name"),
    [
        *((damage, "engine-history/c.0.1") for damage in DAMAGES),
        ("missing", "phase-velocities/c.0.0"),
        ("truncated", "zarr.json"),
    ],
)
def test_a_damaged_checkpoint_gives_way_to_the_previous_one(store, unbroken, caplog, damage, name):
    md(store, 4, checkpoint_interval=3)
    DAMAGES[damage](file := slots(store)[0] / name)
    resume(store, steps=8, checkpoint_interval=100)
    assert str(file) in caplog.text
    assert "previous one, of step 3" in caplog.text
    assert_same_frames(store, unbroken("nve"))


def test_with_both_checkpoints_damaged_the_run_stops_and_changes_nothing(store):
    md(store, 4)
    files = [slot / "engine-history/c.0.0" for slot in slots(store)]
    for file in files:
        DAMAGES["truncated"](file)
    before = contents(store)
    with pytest.raises(InputError) as error:
        resume(store, steps=8)
    assert all(str(file) in str(error.value) for file in files)
    assert contents(store) == before


@pytest.mark.parametrize("damage", ["missing", "truncated"])
@pytest.mark.parametrize("name", ["positions/c.0.0.0", "step/c.0", "masses/c.0", "zarr.json"])
def test_other_damage_is_named_by_resume_and_by_open_run(store, unbroken, name, damage):
    shutil.copytree(unbroken("nve"), store)
    DAMAGES[damage](store / name)
    with pytest.raises(InputError, match=str(store / name)):
        resume(store, steps=9)
    with pytest.raises(InputError, match=str(store / name)):
        open_run(store).load()


def test_an_older_chunk_in_a_copy_of_a_running_store_is_noticed(store, unbroken, caplog):
    md(store, 2)
    older = (store / "forces/c.0.0.0").read_bytes()
    resume(store, steps=4, checkpoint_interval=100)
    (store / "forces/c.0.0.0").write_bytes(older)
    resume(store, steps=8)
    assert "forces/c.0.0.0" in caplog.text
    assert_same_frames(store, unbroken("nve"))


def test_a_store_is_replaced_only_when_asked(store, unbroken):
    shutil.copytree(unbroken("nve"), store)
    before = contents(store)
    with pytest.raises(InputError, match=r"already exists.*resume.*--overwrite"):
        md(store, 2)
    with pytest.raises(InputError, match="no velocities"):
        md(store, 2, overwrite=True, velocities="file")
    assert contents(store) == before
    md(store, 2, overwrite=True)
    assert frames(store).sizes["step"] == 3
    assert list(store.parent.iterdir()) == [store]


@pytest.mark.parametrize("other", ["file", "folder", "other zarr", "store with notes"])
def test_overwrite_deletes_nothing_that_is_not_ours(store, unbroken, other):
    if other == "file":
        store.write_text("thesis")
    elif other == "other zarr":
        xr.Dataset({"rain": ("day", [1.0])}).to_zarr(store, consolidated=False)
    else:
        shutil.copytree(unbroken("nve"), store) if other != "folder" else store.mkdir()
        (store / "notes.txt").write_text("thesis")
    before = contents(store.parent)
    with pytest.raises(InputError, match="another store"):
        md(store, 2, overwrite=True)
    if other != "store with notes":
        with pytest.raises(InputError, match="not a daskisdf store"):
            resume(store)
    assert contents(store.parent) == before


def test_an_empty_folder_or_a_link_to_one_can_be_the_store(store):
    (target := store.with_name("scratch")).mkdir()
    store.symlink_to(target)
    md(store, 1)
    assert store.is_symlink()
    assert frames(target).sizes["step"] == 2


def test_two_runs_cannot_write_one_store(store, unbroken):
    def intrude():
        for second in (lambda: resume(store), lambda: md(store, 1, overwrite=True)):
            with pytest.raises(InputError, match=f"another run .process {os.getpid()}"):
                second()

    md(store, 8, observer=after_step(2, intrude))
    assert_same_frames(store, unbroken("nve"))


@pytest.mark.parametrize(
    "number", [524, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, errno.EACCES]
)
def test_without_locks_the_first_run_stops_when_a_second_comes(
    store, unbroken, monkeypatch, number
):
    def unsupported(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.raises(InputError, match="taken over"):
        md(store, 6, observer=after_step(2, lambda: resume(store, steps=8)))
    assert_same_frames(store, unbroken("nve"))


def test_a_run_needs_nothing_that_windows_lacks(store, unbroken, monkeypatch, caplog):
    def no_folders(path, *arguments, opener=os.open, **more):
        if path == store.parent:
            raise PermissionError(errno.EACCES, "Permission denied")
        return opener(path, *arguments, **more)

    whole = unbroken("nve")
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(os, "open", no_folders)
    for name in ("SIGUSR1", "SIGUSR2", "SIGHUP", "SIGXCPU", "pread", "pwrite"):
        monkeypatch.delattr(signal if name.isupper() else os, name)
    md(store, 4)
    resume(store, steps=8)
    assert f"{store} cannot be locked" in caplog.text
    assert_same_frames(store, whole)


def test_a_file_system_that_cannot_sync_holds_a_store(store, monkeypatch):
    def unsupported(_):
        raise OSError(524, "Unknown error 524")

    monkeypatch.setattr(os, "fsync", unsupported)
    assert md(store, 1).finished


def test_an_scf_outlives_its_store(store, caplog):
    with pytest.raises(InputError, match="deleted") as error:
        remove = after_step(-1, lambda: shutil.rmtree(store), "hybrid")
        jobs.run_scf(cluster(), SETTINGS, ScfParameters(store=store), observer=remove)
    assert caplog.text.count("A checkpoint failed") == 1
    outcome = error.value.outcome
    assert outcome.finished
    assert outcome.result.free_energy == jobs.run_scf(cluster(), SETTINGS).result.free_energy


def test_a_newer_format_is_refused_by_name(store, unbroken):
    shutil.copytree(unbroken("nve"), store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] = 4
    (store / "zarr.json").write_text(json.dumps(root))
    for use in (resume, open_run, read_electrons, lambda path: md(path, 1, overwrite=True)):
        with pytest.raises(InputError, match=r"format 4.*only up to format 3"):
            use(store)

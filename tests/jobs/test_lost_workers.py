"""Recovery, with the loss injected where it hurts. Real kills are in tests/cluster."""

import classical
import dask.array as da
import pytest
from classical import after_step, assert_same_frames, md, resume, sending
from distributed.comm import CommClosedError

from daskisdf import InputError, cluster
from daskisdf.io.store.arrays import StoredArray

pytestmark = pytest.mark.usefixtures("stand_in")


def lose(*_):
    raise CommClosedError


def failing_once(monkeypatch, owner, name):
    works = getattr(owner, name)

    def fail(*_):
        monkeypatch.setattr(owner, name, works)
        lose()

    monkeypatch.setattr(owner, name, fail)


@pytest.mark.parametrize(("step", "stage"), [(-1, "hybrid"), (5, "hybrid"), (3, "semilocal")])
def test_a_loss_in_an_scf_goes_back_to_the_checkpoint(store, unbroken, caplog, step, stage):
    md(store, 8, mts=3, checkpoint_interval=2, observer=after_step(step, lose, stage))
    assert "Going back to the last checkpoint" in caplog.text
    assert_same_frames(store, unbroken("mts"))


@pytest.mark.parametrize(
    ("owner", "name"), [(StoredArray, "read_chunk"), (classical.Classical, "restore")]
)
def test_losses_in_a_checkpoint_and_then_in_its_restore(store, unbroken, monkeypatch, owner, name):
    def arm():
        failing_once(monkeypatch, StoredArray, "write_chunk")
        failing_once(monkeypatch, owner, name)

    waits = []
    monkeypatch.setattr(cluster, "await_workers", lambda: waits.append(1))
    md(store, 8, checkpoint_interval=4, observer=after_step(1, arm))
    assert len(waits) == 2
    assert_same_frames(store, unbroken("nve"))


def test_without_a_store_the_run_starts_again():
    broken, whole = md(None, 4, observer=after_step(2, lose)), md(None, 4)
    assert (broken.atoms.positions == whole.atoms.positions).all()


def test_losses_without_progress_end_the_run(monkeypatch):
    monkeypatch.setattr(classical.Classical, "evaluate", lose)
    with pytest.raises(InputError, match="lost 11 times"):
        md(None, 4)


def test_a_signal_ends_the_wait_for_workers_at_the_last_checkpoint(store, unbroken, monkeypatch):
    monkeypatch.setattr(cluster, "await_workers", sending())
    outcome = md(store, 8, checkpoint_interval=2, observer=after_step(3, lose))
    assert (outcome.stopped_by, outcome.last.step) == ("SIGTERM", 2)
    resume(store)
    assert_same_frames(store, unbroken("nve"))


@pytest.mark.slow
def test_workers_write_and_read_their_own_chunks(store, monkeypatch):
    def snapshot(self, unfinished=False):
        return {"history": da.ones((6, 7), chunks=((2, 4), 7)).persist(), "done": 0}

    def restore(self, snapshot):
        assert snapshot["history"].sum().compute() == 42

    def on_the_driver(method):
        def watched(self, *arguments):
            touched.append(self.folder.name)
            return method(self, *arguments)

        watched.__name__ = method.__name__  # workers look the method up by its name
        return watched

    touched = []
    monkeypatch.setattr(classical.Classical, "snapshot", snapshot)
    monkeypatch.setattr(classical.Classical, "restore", restore)
    for name in ("write_chunk", "read_chunk"):
        monkeypatch.setattr(StoredArray, name, on_the_driver(getattr(StoredArray, name)))
    monkeypatch.chdir(store.parent)
    with cluster.connect(workers=2):
        md(store.name, 1)
        assert resume(store.name, steps=2).finished
    assert "phase-positions" in touched
    assert "engine-history" not in touched

"""The scaling model of the benchmarks follows the package's graphs."""

from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])


def test_every_kernel_of_an_iteration_has_a_cost_and_only_several_workers_move_blocks():
    from benchmarks.scaling import predict

    one, three = predict(64, 1, 4), predict(64, 3, 4)
    assert (one["chunks"], one["moved_bytes"]) == (1, 0)
    assert three["chunks"] > 1
    assert three["moved_bytes"] > 0
    assert three["tasks"] > one["tasks"]


def test_a_sender_does_one_thing_at_a_time():
    from benchmarks.simulation import Cluster, Job, Ledger

    free = dict.fromkeys(("scheduler", "driver", "worker"), 0.0)
    ledger = Ledger(Cluster(4, 1, free | {"byte": 0.5, "message": 1.0}))
    jobs = {"block": Job(0, {})} | {n: Job(n, {"block": 10}) for n in range(4)}
    ledger.run(jobs, tasks={}, through=0)
    assert ledger.moved_bytes == 30
    assert ledger.seconds.total() == pytest.approx(18)

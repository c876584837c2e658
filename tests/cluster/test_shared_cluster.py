"""A cluster that others use too: what we change in it, and that nothing stays."""

import numpy as np
import pytest
from clusters import eventually, worker
from distributed import Client, futures_of
from threadpoolctl import threadpool_info, threadpool_limits

from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import map_blocks
from daskisdf.parallel.layouts import adopt
from daskisdf.parallel.lineage import cut_lineage


@pytest.fixture
def other(scheduler):
    """Somebody else's client, and a worker without a nanny whose BLAS has two threads."""

    def widen():
        import scipy.linalg  # noqa: F401

        threadpool_limits(2, "blas")

    with worker(scheduler.address), Client(scheduler.address, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=60)
        client.run(widen)
        yield client


def test_only_our_tasks_lose_their_lineage_and_the_last_client_leaves_nothing(scheduler, other):
    def on_worker(dask_worker):
        threads = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
        return sorted(dask_worker.plugins), threads

    def state():
        names = [*scheduler.plugins, *scheduler.worker_plugins, *scheduler.stream_handlers]
        return sorted(names), *other.run(on_worker).popitem()[1]

    def sources(key):
        count = other.run(lambda dask_worker: len(dask_worker.state.tasks[key].dependencies))
        return len(scheduler.tasks[key].dependencies), *count.values()

    def ours():
        start = evaluate(adopt(np.ones((2, 4)), (4,)))
        return start, evaluate(map_blocks("negate", np.negative, start))

    before = state()
    with Client(scheduler.address) as first:
        _, array = ours()
        source = other.submit(abs, -1)
        theirs = other.submit(str, source)
        assert theirs.result() == "1"
        cut_lineage(first, [theirs.key])
        with Client(scheduler.address):
            ours()
        eventually(lambda: sources(futures_of(array)[0].key) == (0, 0))
        assert sources(theirs.key) == (1, 1)
        assert (before[-1], state()[-1]) == ({2}, {1})
    eventually(lambda: state() == before, seconds=20)

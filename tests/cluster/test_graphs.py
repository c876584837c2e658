"""Graphs on a `distributed` client: where blocks lie, what moves, and what is forgotten."""

import gc

import dask.array as da
import numpy as np
import pytest
from clusters import eventually
from distributed import Client, LocalCluster, futures_of
from distributed.scheduler import TaskGroup
from distributed.spans import Span

from daskisdf.cluster import lost_work
from daskisdf.parallel import layouts
from daskisdf.parallel.algebra import orthonormalize, overlap
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import block_keys, defer, map_blocks
from daskisdf.parallel.layouts import adopt, by_band, by_row, split
from daskisdf.parallel.placement import homes_of

VALUES = np.random.default_rng(0).normal(size=(12, 6000))


@pytest.fixture
def client():
    """Two workers inside this process: quick to start, and they still send each other blocks."""
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False}, "processes": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def spread(parts):
    return evaluate(adopt(VALUES, split(VALUES.shape[1], parts)))


def through_bands(array):
    return by_row(map_blocks("fft", np.cumsum, by_band(array), 1), array.chunks[1])


@pytest.mark.parametrize(("parts", "most_pieces"), [(1, 99), (2, 99), (5, 99), (5, 1)])
def test_moves_and_sums_give_numpys_numbers(client, monkeypatch, parts, most_pieces):
    monkeypatch.setattr(layouts, "_MOST_PIECES", most_pieces)
    start, expected = spread(parts), VALUES.cumsum(axis=1)
    lazy = through_bands(start)
    for _ in range(2):  # the same keys again, after the scheduler has forgotten them
        np.testing.assert_allclose(evaluate(overlap(start, lazy)), VALUES @ expected.T)
    np.testing.assert_array_equal(evaluate(lazy).compute(), expected)
    names = client.cluster.scheduler.task_prefixes
    assert ("to-bands-barrier" in names) == (most_pieces == 1), list(names)


def test_blocks_stay_at_home_and_a_move_sends_only_the_other_workers_share(client):
    def sent():
        return sum(each.transfer_outgoing_bytes_total for each in client.cluster.workers.values())

    start = spread(2)
    before, moved = sent(), evaluate(through_bands(start))
    assert sent() - before == pytest.approx(VALUES.nbytes, rel=0.01)
    where = client.who_has()
    homes = [[where[key] for key in block_keys(array)] for array in (start, moved)]
    assert homes[0] == homes[1]
    assert len({worker for (worker,) in homes[0]}) == 2


def test_workers_get_blocks_by_their_threads_and_small_arrays_are_left_to_dask():
    graph = {("large", 0, block): None for block in range(8)} | {("small", 0, 0): None}
    assert "".join(homes_of(graph, {"b": 3, "a": 1}).values()) == "abbbabbb"
    assert homes_of(graph, {}) == {}


def test_an_iteration_leaves_no_history_on_scheduler_or_workers(client):
    def on_workers():
        return {key for each in client.cluster.workers.values() for key in list(each.state.tasks)}

    array, tasks = spread(3), client.cluster.scheduler.tasks
    for _ in range(3):
        array, gram = evaluate(orthonormalize(through_bands(array)), overlap(array, array))
    np.testing.assert_allclose(gram, np.eye(len(VALUES)), atol=1e-6)
    held = set(block_keys(array))
    eventually(lambda: set(tasks) == held == on_workers(), seconds=20)
    del array
    eventually(lambda: not tasks and not on_workers(), seconds=20)


def test_an_iteration_leaves_no_statistics_that_grow(client):
    def records(array, iterations):
        for _ in range(iterations):
            array = evaluate(map_blocks("rotate", np.negative, array))
        client.cluster.scheduler.computations.clear()  # Dask bounds these itself
        gc.collect()
        return array, sum(type(each) in (Span, TaskGroup) for each in gc.get_objects())

    array, early = records(spread(2), 2)
    assert records(array, 12)[1] < early + 4


def test_a_users_array_and_a_large_shared_one_reach_the_tasks(client):
    theirs = adopt(da.from_array(VALUES, chunks=(5, 700)).persist() + 1, (3000, 3000))
    large = share("potential", np.ones(2**19))
    array, total = evaluate(theirs, defer("sum", np.sum, large))
    np.testing.assert_array_equal(array.compute(), VALUES + 1)
    assert total == 2**19


def test_a_tasks_own_error_is_raised_and_not_taken_for_a_loss(client):
    with pytest.raises(np.linalg.LinAlgError) as failure:
        evaluate(map_blocks("cholesky", np.linalg.cholesky, spread(2)))
    assert not lost_work(failure.value)


def test_data_that_went_with_a_worker_is_a_loss_and_the_other_worker_carries_on(client):
    array, scheduler = spread(2), client.cluster.scheduler
    (victim,) = client.who_has(futures_of(array))[block_keys(array)[0]]
    client.sync(scheduler.remove_worker, victim, stimulus_id="test")
    for graph in (through_bands(array), overlap(array, array)):
        with pytest.raises(BaseException, match=r"(?i)cancelled|lost") as loss:
            evaluate(graph)
        assert lost_work(loss.value)
    np.testing.assert_array_equal(evaluate(through_bands(spread(2))).compute(), VALUES.cumsum(1))

"""Graphs on a `distributed` client: where blocks lie, what moves, and what is forgotten."""

import gc
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask.array as da
import numpy as np
import pytest
from clusters import eventually
from distributed import Client, Event, LocalCluster, futures_of
from distributed.scheduler import TaskGroup
from distributed.spans import Span

from daskisdf.cluster import lost_work
from daskisdf.parallel import remote, runner
from daskisdf.parallel.algebra import orthonormalize, overlap, with_precision
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import EachBlock, block_keys, defer, map_blocks, sum_blocks
from daskisdf.parallel.layouts import adopt, by_band, by_row, split
from daskisdf.parallel.parts import divide
from daskisdf.parallel.transfer import OUTBOX, Outbox

VALUES = np.random.default_rng(0).normal(size=(12, 6000))


@contextmanager
def workers_here(count, threads=1):
    """Workers inside this process: quick to start, and they still send each other blocks."""
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False}, "processes": False}
    with (
        LocalCluster(n_workers=count, threads_per_worker=threads, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def client():
    with workers_here(2) as client:
        yield client


def spread(parts):
    return evaluate(adopt(VALUES, split(VALUES.shape[1], parts)))


def through_bands(array):
    return by_row(map_blocks("fft", np.cumsum, by_band(array), 1), array.chunks[1])


def keys_of(array):
    return [array.dask[key].key for key in block_keys(array)]


def mail(client):
    return [x for each in client.cluster.workers.values() for x in each.plugins[OUTBOX].mail]


@pytest.mark.parametrize(("workers", "threads"), [(2, 1), (5, 2)])
def test_moves_sums_and_shared_values_give_numpys_numbers(workers, threads):
    expected, gram = VALUES.cumsum(axis=1), VALUES @ VALUES.T
    with workers_here(workers, threads) as client:
        for parts in 1, 7:
            start = spread(parts)
            lazy = through_bands(start)
            for _ in range(2):  # the same keys again
                np.testing.assert_allclose(evaluate(overlap(start, lazy)), VALUES @ expected.T)
            np.testing.assert_array_equal(evaluate(lazy).compute(), expected)
            count = sum_blocks("count", np.size, start)
            scaled = map_blocks("scale", np.multiply, orthonormalize(start), count)
            found = evaluate(overlap(scaled, scaled)) / VALUES.size**2
            np.testing.assert_allclose(found, np.eye(len(VALUES)), atol=1e-12)
            narrow = with_precision(start, single=True)
            found = evaluate(overlap(narrow, narrow))
            assert found.dtype == float
            np.testing.assert_allclose(found, gram, atol=1e-6 * gram.max())
        assert not mail(client)


def test_blocks_stay_at_home_and_a_move_sends_only_the_other_workers_share(client, monkeypatch):
    def counted(self, task, items):
        sent.extend(value.nbytes for _, (_, _, value) in items)
        post(self, task, items)

    start, sent, post = spread(2), [], Outbox.post
    monkeypatch.setattr(Outbox, "post", counted)
    moved = evaluate(through_bands(start))
    assert sum(sent) == VALUES.nbytes
    workers = client.cluster.workers.values()
    assert not any(each.transfer_outgoing_bytes_total for each in workers)
    assert [each.state.executed_count for each in workers] == [2, 2]
    where = client.who_has()
    homes = [[where[key] for key in keys_of(array)] for array in (start, moved)]
    assert homes[0] == homes[1]
    assert len({worker for (worker,) in homes[0]}) == 2


def test_an_iteration_leaves_no_history_on_scheduler_or_workers(client):
    def on_workers():
        return {key for each in client.cluster.workers.values() for key in list(each.state.tasks)}

    array, tasks = spread(3), client.cluster.scheduler.tasks
    for _ in range(3):
        array, gram = evaluate(orthonormalize(through_bands(array)), overlap(array, array))
    np.testing.assert_allclose(gram, np.eye(len(VALUES)), atol=1e-6)
    held = set(keys_of(array))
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


def test_a_failed_graph_leaves_no_pieces_and_no_waiting_task(client, monkeypatch):
    def fail_second(block, number):
        return block + 1 // number

    monkeypatch.setattr(remote, "_WATCH", 0.05)
    monkeypatch.setattr(runner, "_PATIENCE", 0.05)
    start = spread(2)
    failing = map_blocks("fail", fail_second, start, EachBlock([1, 0]))
    with pytest.raises(ZeroDivisionError):
        evaluate(through_bands(failing))
    states = [each.state for each in client.cluster.workers.values()]
    eventually(lambda: [len(each.tasks) for each in states] == [1, 1], seconds=20)
    assert not mail(client)
    np.testing.assert_array_equal(evaluate(through_bands(start)).compute(), VALUES.cumsum(1))


def test_a_graph_begins_again_if_a_worker_retires_with_its_data_handed_over(client, monkeypatch):
    def divide_and_retire(*arguments):
        parts = divide(*arguments)
        if len(parts) == 2:
            client.retire_workers([min(parts)])
        return parts

    start = spread(2)
    monkeypatch.setattr(remote, "divide", divide_and_retire)
    monkeypatch.setattr(remote, "_WATCH", 0.05)
    np.testing.assert_array_equal(evaluate(through_bands(start)).compute(), VALUES.cumsum(1))
    assert len(client.nthreads()) == 1


def test_a_part_that_waits_gives_its_thread_to_other_tasks(client, monkeypatch):
    monkeypatch.setattr(runner, "_PATIENCE", 0.05)
    start, (first, second) = spread(2), client.cluster.workers.values()
    blocker = client.submit(lambda: Event("free").wait(20), workers=[second.address])
    eventually(lambda: second.state.executing)

    def free():
        eventually(lambda: first.state.long_running, seconds=20)
        client.submit(lambda: Event("free").set(), workers=[first.address]).result()

    with ThreadPoolExecutor() as pool:
        freeing = pool.submit(free)
        np.testing.assert_array_equal(evaluate(through_bands(start)).compute(), VALUES.cumsum(1))
        freeing.result()
    assert blocker.result()


def test_a_value_whose_worker_leaves_before_it_is_fetched_is_made_again(client, monkeypatch):
    async def remove_and_gather(*arguments):
        if len(scheduler.workers) == 2:
            await scheduler.remove_worker(min(scheduler.workers), stimulus_id="test")
        return await gather(*arguments)

    scheduler, gather = client.cluster.scheduler, client._gather_remote
    monkeypatch.setattr(client, "_gather_remote", remove_and_gather)
    monkeypatch.setattr(remote, "_WATCH", 0.05)
    assert evaluate(defer("sum", sum, (1, 2))) == 3
    assert len(scheduler.workers) == 1


@pytest.mark.parametrize("is_cut", [True, False], ids=["lineage cut", "not yet cut"])
def test_data_that_went_with_a_worker_is_a_loss_and_the_other_worker_carries_on(
    client, monkeypatch, is_cut
):
    monkeypatch.setattr(remote, "_WATCH", 0.05)
    if not is_cut:
        monkeypatch.setattr(remote, "cut_lineage", lambda *_: None)
    array, scheduler = spread(2), client.cluster.scheduler
    (victim,) = client.who_has(futures_of(array))[keys_of(array)[0]]
    client.sync(scheduler.remove_worker, victim, stimulus_id="test")
    for graph in (through_bands(array), overlap(array, array)):
        with pytest.raises(BaseException, match=r"(?i)cancelled|lost") as loss:
            evaluate(graph)
        assert lost_work(loss.value)
    np.testing.assert_array_equal(evaluate(through_bands(spread(2))).compute(), VALUES.cumsum(1))

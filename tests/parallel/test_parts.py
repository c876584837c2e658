"""How a graph is divided among workers."""

from collections import Counter

import numpy as np

from daskisdf.parallel.algebra import combine, orthonormalize, overlap
from daskisdf.parallel.collectives import Stripe
from daskisdf.parallel.graph import assemble, block_keys, blocks, defer, map_blocks
from daskisdf.parallel.parts import divide


def zeros(parts):
    return assemble("zeros", np.zeros, [((3, 4),)] * parts, ((3,), (4,) * parts), float)


def parts_of(arrays, threads):
    graph = {key: task for each in arrays for key, task in each.dask.items()}
    return divide(graph, [key for each in arrays for key in block_keys(each)], [], threads)


def homes(parts, array):
    where = {key: worker for worker, part in parts.items() for key in part.kept}
    return [where[key] for key in block_keys(array)]


def test_workers_get_blocks_by_their_threads():
    array = zeros(8)
    assert "".join(homes(parts_of([array], {"b": 3, "a": 1}), array)) == "abbbabbb"


def test_small_arrays_keep_to_a_few_workers_and_independent_ones_to_their_own():
    arrays = [orthonormalize(map_blocks("negate", np.negative, zeros(3))) for _ in range(2)]
    parts = parts_of(arrays, dict.fromkeys(range(16), 1))
    assert [homes(parts, each) for each in arrays] == [[0, 1, 2], [3, 4, 5]]
    assert len(parts) == 6


def test_many_lone_readers_of_one_value_spread_out():
    (source,) = blocks(zeros(1))
    values = [defer("sum", np.sum, source) for _ in range(8)]
    graph = {key: task for each in values for key, task in each.dask.items()}
    parts = divide(graph, [], [each.key for each in values], dict.fromkeys(range(4), 1))
    assert [len(part.fetched) for part in parts.values()] == [2] * 4


def test_every_worker_sends_less_than_two_copies_of_a_matrix_that_all_sum_and_read():
    array, copies = zeros(8), Counter()
    parts = parts_of([combine([array], overlap(array, array), 3)], dict.fromkeys(range(8), 1))
    for worker, part in parts.items():
        assert not part.sends
        for ((_, readers),) in part.deals.values():
            assert all(index is None or isinstance(index, Stripe) for _, _, index in readers)
            copies[worker] += sum(reader != worker for reader, _, _ in readers) / 8
    assert list(copies.values()) == [2 * 7 / 8] * 8

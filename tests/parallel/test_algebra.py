"""Layouts, graphs and tiled algebra, against plain NumPy."""

import threading
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskisdf.parallel import algebra, tiled
from daskisdf.parallel.execution import evaluate, evaluate_together
from daskisdf.parallel.graph import EachBlock, defer, map_blocks, sum_blocks
from daskisdf.parallel.layouts import Layout, adopt, by_band, by_row, spans, split
from daskisdf.parallel.workers import using_threads

each_type = pytest.mark.parametrize("dtype", [float, complex])


def random(shape, dtype=float, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return real + 1j * imaginary if np.dtype(dtype).kind == "c" else real


def in_rows(values, parts):
    return adopt(values, split(values.shape[1], parts))


@pytest.mark.parametrize("multiple", [1, 2])
def test_a_split_is_even_complete_and_has_no_empty_part(multiple):
    for units in range(1, 30):
        for parts in (1, 2, 7, 50):
            lengths = np.array(split(units * multiple, parts, multiple))
            assert (lengths.sum(), len(lengths)) == (units * multiple, min(parts, units))
            assert np.ptp(lengths) <= multiple <= lengths.min()
            assert not (lengths % multiple).any()


def test_chunks_follow_cores_and_memory():
    layout = Layout(cores=8, chunk_bytes=2**24)
    assert layout.parts(1000) == 1
    assert layout.parts(2**22) == 8
    assert layout.parts(2**22, arrays=4) == 2
    for elements in (10**8, 10**10 + 1):
        parts = layout.parts(elements)
        assert parts % 8 == 0
        assert 8 * elements / parts <= layout.chunk_bytes


def test_the_configuration_fixes_the_chunks():
    with dask.config.set({"daskisdf.parts": 5, "daskisdf.tile": 4}):
        layout = Layout.for_workers()
    assert (layout.parts(10), layout.tiles(10)) == (5, (4, 3, 3))


@pytest.mark.parametrize(("functions", "parts"), [(7, 1), (7, 3), (2, 5), (1, 4)])
def test_moves_between_rows_and_bands_keep_every_number(functions, parts):
    values = random((functions, 23), complex)
    rows = in_rows(values, parts)
    bands = by_band(rows)
    assert bands.numblocks == (min(functions, parts), 1)
    assert_array_equal(bands.compute(), values)
    back = by_row(bands, (20, 3))
    assert back.chunks == ((functions,), (20, 3))
    assert_array_equal(back.compute(), values)


def test_an_array_from_outside_may_be_chunked_in_any_way():
    values = random((6, 20))
    adopted = adopt(da.from_array(values.T, chunks=(3, 4)).T, (11, 9))
    assert adopted.chunks == ((6,), (11, 9))
    assert_array_equal(adopted.compute(), values)


def test_graphs_are_lazy_and_evaluation_cuts_their_history():
    calls = []

    def scaled(block, factor):
        calls.append(factor)
        return factor * block

    values = random((2, 6))
    lazy = map_blocks("scale", scaled, in_rows(values, 3), EachBlock([1, 2, 3]))
    total = sum_blocks("sum", np.sum, lazy)
    assert not calls
    held, [number, word] = evaluate(lazy, [total, "passed through"])
    assert len(held.dask) == 3
    assert_array_equal(held.compute(), values * [1, 1, 2, 2, 3, 3])
    assert (number, word) == (pytest.approx(held.sum().compute()), "passed through")
    assert sorted(calls) == [1, 2, 3]


@pytest.mark.parametrize("parts", [1, 8, 9, 70])
def test_a_sum_over_blocks_counts_each_once(parts):
    assert evaluate(sum_blocks("sum", np.sum, in_rows(np.arange(100)[None], parts))) == 4950


def test_computations_of_unequal_length_advance_together():
    def doubling(steps):
        value = 1
        for _ in range(steps):
            value = yield defer("double", np.multiply, value, 2)
        return value

    assert evaluate_together([doubling(3), doubling(0), doubling(5)]) == [8, 1, 32]


@each_type
def test_overlaps_rotations_and_orthonormalisation(dtype):
    one, other = random((4, 31), dtype), random((3, 31), dtype, seed=1)
    sets, coefficients = [in_rows(one, 3), in_rows(other, 3)], random((7, 2), dtype)
    assert_allclose(evaluate(algebra.overlap(*sets)), one.conj() @ other.T)
    combined = algebra.combine(sets, coefficients, 2).compute()
    assert_allclose(combined, coefficients.T @ np.vstack([one, other]))
    orthonormal = algebra.orthonormalize(sets[0]).compute()
    assert_allclose(orthonormal.conj() @ orthonormal.T, np.eye(4), atol=1e-12)
    assert_allclose(np.tril(orthonormal.conj() @ one.T, -1), 0, atol=1e-12)


@each_type
@pytest.mark.parametrize("tiles", [1, 2, 5])
def test_tiled_cholesky_and_solves(dtype, tiles):
    root, sides = random((13, 20), dtype), random((13, 9), dtype, seed=1)
    matrix, cuts = root @ root.conj().T, spans(split(13, tiles))
    factor = tiled.cholesky(
        [
            [in_rows(matrix[row, column], 1) for column in cuts[: i + 1]]
            for i, row in enumerate(cuts)
        ]
    )
    half = tiled.solve_lower(factor, [in_rows(sides[row], 2) for row in cuts])
    assert_allclose(da.vstack(half).compute(), np.linalg.solve(np.linalg.cholesky(matrix), sides))
    solved = da.vstack(tiled.solve_upper(factor, half)).compute()
    assert_allclose(solved, np.linalg.solve(matrix, sides))


def test_tasks_run_side_by_side_and_the_error_of_any_thread_reaches_the_caller():
    both, caller = threading.Barrier(2), threading.get_ident()

    def meet():
        both.wait(timeout=20)
        return 1 // (threading.get_ident() == caller)

    with using_threads(2), pytest.raises(ZeroDivisionError):
        evaluate([defer("meet", meet) for _ in range(2)])


def test_a_value_is_freed_after_its_last_reader():
    alive = []

    def step(block):
        assert sum(each() is not None for each in alive) <= 1
        alive.append(weakref.ref(result := block + 1))
        return result

    chain = in_rows(np.zeros((1, 2)), 1)
    for _ in range(5):
        chain = map_blocks("step", step, chain)
    assert_array_equal(evaluate(chain).compute(), [[5, 5]])

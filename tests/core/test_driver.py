"""Nothing of the size grid x bands or grid x points reaches the driver, or starts from it."""

from dataclasses import is_dataclass

import dask
import dask.array as da
import numpy as np
import pytest
from dask.task_spec import DataNode, Task
from small_cells import SULFANE, settings

from daskisdf.isdf import decompose
from daskisdf.parallel import execution
from daskisdf.scf.born_oppenheimer import BornOppenheimer

# Longer than any axis of bands, points or candidates, and shorter than a chunk of a sphere.
LONG = 530
# A density with its gradient.
MOST_FUNCTIONS = 4


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, Task):
        yield from arrays_in(value.args)
    elif isinstance(value, DataNode):
        yield from arrays_in(value.value)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from arrays_in(item)
    elif is_dataclass(value) and not isinstance(value, type):
        yield from arrays_in(list(vars(value).values()))


@pytest.fixture(params=[None, 12], ids=["one tile", "small tiles"])
def shapes(request, monkeypatch):
    """The shapes of all arrays that a cluster would send to the driver or get from it."""
    seen, run, held = set(), execution._run_here, set()

    def watched(graph, kept, fetched):
        results = run(graph, kept, fetched)
        sent = [task for key, task in graph.items() if key not in held]
        seen.update(array.shape for array in arrays_in([sent, [results[key] for key in fetched]]))
        held.update(kept)
        return results

    monkeypatch.setattr(execution, "_run_here", watched)
    config = {"daskisdf.parts": 2, "daskisdf.tile": request.param, "scheduler": _refuse}
    with dask.config.set(config):
        yield seen


def _refuse(*arguments, **options):
    pytest.fail("An array was computed outside `evaluate`.")


def too_large(shapes):
    assert any(max(shape, default=0) > LONG for shape in shapes), "the watch saw no grid"
    return [s for s in shapes if max(s, default=0) > LONG and np.prod(s) > MOST_FUNCTIONS * max(s)]


@pytest.mark.parametrize(
    "given",
    [
        {"exchange": "isdf"},
        {"exchange": "isdf", "points": "qrcp", "orbitals": "complex"},
        {"exchange": "isdf", "fit": "local"},
        {},
    ],
    ids=["kmeans", "qrcp", "local", "exact"],
)
def test_in_an_scf_and_the_next_step(shapes, given):
    chosen = settings(ecut="16 Ha", bands=6, rank=3, probes=8, tolerance="0.01 Ha", **given)
    engine = BornOppenheimer(SULFANE, chosen, trajectory=True)
    for step in range(2):
        engine.evaluate(SULFANE.positions * (1 + 0.001 * step))
    engine.snapshot()
    assert too_large(shapes) == []


@pytest.mark.parametrize("points", ["kmeans", "qrcp"])
def test_in_a_decomposition(shapes, points):
    phi = da.random.default_rng(0).standard_normal((1200, 8), chunks=(500, 3))
    decompose(phi, phi, cell=(4, 4, 5), grid=(10, 10, 12), rank=3, points=points)
    assert too_large(shapes) == []


def test_the_watch_would_see_it(shapes):
    execution.evaluate(da.ones((5, 1200), chunks=-1).to_delayed().item())
    assert too_large(shapes) == [(5, 1200)]

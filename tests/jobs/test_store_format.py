import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from classical import after_step, cluster, frames, md

from daskisdf import open_run
from daskisdf.io.store import variables
from daskisdf.io.store.header import Header
from daskisdf.io.store.writer import RunWriter
from daskisdf.io.system import system_of

pytestmark = pytest.mark.filterwarnings("error")


def new_writer(store):
    writer = RunWriter.create(store, Header("md", "", {}, {}, {}, system_of(cluster(), True)))
    assert writer.rewind() is None
    return writer


def append(writer, steps):
    for step in steps:
        writer.append(dict.fromkeys(variables.FRAMES["md"], step))


def test_xarray_reads_what_open_run_reads(unbroken):
    run = open_run(unbroken("csvr"))
    assert isinstance(run.positions.data, da.Array)
    assert all("units" in variable.attrs for variable in run.variables.values())
    assert run.attrs["pseudopotentials"] == {"Si": {"name": "morse", "text": "depth 0.03"}}
    assert run.attrs["versions"]["numpy"] == np.__version__
    xr.testing.assert_identical(run, xr.open_zarr(unbroken("csvr")))
    xr.testing.assert_identical(run, xr.open_zarr(unbroken("csvr"), consolidated=False))


def test_a_running_store_shows_its_finished_frames(store, unbroken, stand_in):
    seen = []
    observer = after_step(4, lambda: seen.extend([frames(store), open_run(store)]))
    md(store, 8, checkpoint_interval=2, observer=observer)
    for run in seen:
        assert run.attrs["status"] == "unfinished"
        xr.testing.assert_equal(run, frames(unbroken("nve")).isel(step=slice(5)))


def test_a_store_without_frames_opens(store):
    with new_writer(store):
        assert open_run(store).positions.values.shape == frames(store).positions.shape == (0, 5, 3)


def test_a_checkpoint_gives_back_what_it_was_given_and_zarr_reads_it(store):
    numbers = np.random.default_rng(0).normal(size=(7, 10))
    arrays = {
        "uneven": da.from_array(numbers, chunks=((2, 5), (3, 3, 4))),
        "single": da.from_array((numbers * 1j).astype(np.complex64), chunks=(7, 4)),
        "no_bands": da.zeros((7, 0)),
        "fortran": np.asfortranarray(numbers, dtype=np.float32),
        "zeros": np.zeros((2, 2), dtype=np.int32),
        "mask": numbers > 0,
        "scalar": np.array(2.5),
        "nothing": np.zeros(0),
    }
    values = {"count": np.int64(3), "rank": 0.1 + 0.2, "none": None, "nested": {"grid": [1, 2]}}
    with new_writer(store) as writer:
        writer.checkpoint(0, {"engine": arrays | values}, "unfinished")
        loaded = writer.rewind()["engine"]
    assert {key: loaded[key] for key in values} == values
    slot = zarr.open_group(next((store / "checkpoints").glob("step-*")), mode="r")
    for key, array in arrays.items():
        assert type(loaded[key]) is type(array)
        for copy in (loaded[key], slot[f"engine-{key}"][...]):
            np.testing.assert_array_equal(np.asarray(copy), np.asarray(array), strict=True)


@pytest.mark.parametrize("saved", [3, 4, 5, 8])
def test_frames_after_the_checkpoint_are_dropped_across_chunks(store, monkeypatch, saved):
    monkeypatch.setattr(variables, "VECTOR_FRAMES", 4)
    monkeypatch.setattr(variables, "_SCALAR_FRAMES", 8)
    with new_writer(store) as writer:
        append(writer, range(saved))
        writer.checkpoint(saved - 1, {}, "unfinished")
        append(writer, [-7] * 9)
        writer.rewind()
        writer.carry_on({})
        assert frames(store).sizes["step"] == saved
        append(writer, range(saved, 10))
        writer.checkpoint(9, {}, "finished")
        assert writer.rewind() == {}
    run = frames(store)
    assert run.step.values.tolist() == list(range(10))
    assert (run.positions == run.step).all()


@pytest.mark.slow
def test_a_hundred_thousand_steps_take_under_a_thousand_files(store):
    with new_writer(store) as writer:
        append(writer, range(100_001))
        writer.publish()
    # What is left to 1,000 is for the two checkpoints.
    assert sum(path.is_file() for path in store.rglob("*")) < 400
    run = open_run(store)
    assert (run.forces == np.arange(100_001)[:, None, None]).all()

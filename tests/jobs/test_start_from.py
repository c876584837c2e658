import logging
import shutil
from pathlib import Path

import dask
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

import daskisdf
from daskisdf import DaskISDF, InputError
from daskisdf.jobs import stored_job

SMALL = {"ecut": "4 Ha", "threads": 1}
SILICON = {"ecut": "6 Ha", "kpts": (2, 2, 2), "threads": 1}
SMEARED = {"smearing": "gaussian", "smearing_width": "0.1 eV"}


def hydrogen(bond=0.8):
    return Atoms("H2", [(0, 0, 0), (0.1, 0, bond)], cell=[3, 3.1, 3.4], pbc=True)


def silicon(a=5.43, move=0.0):
    atoms = bulk("Si", a=a)
    atoms.positions[1, 0] += move
    return atoms


def contents(store):
    return {each: each.read_bytes() for each in store.rglob("*") if each.is_file()}


def cost(result):
    return result.results["iterations"], result.results["exchange_builds"]


def assert_same(warm, cold):
    """Within the promise of the defaults."""
    assert warm.energy == pytest.approx(cold.energy, abs=2.7e-4 * len(cold.atoms))
    np.testing.assert_allclose(warm.forces, cold.forces, atol=7.7e-3)
    assert warm.gap == pytest.approx(cold.gap, abs=5e-3)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return daskisdf.run(hydrogen(), "scf", store=tmp_path_factory.mktemp("h2") / "a.zarr", **SMALL)


def test_a_store_starts_the_calculator_whatever_the_order_and_images_of_its_atoms(source):
    before, atoms = contents(source.store), hydrogen()[::-1]
    atoms.positions[0] += atoms.cell[1]
    atoms.calc = DaskISDF(start_from=source.store, **SMALL)
    assert atoms.get_potential_energy() == pytest.approx(source.energy, abs=1e-5)
    assert atoms.calc.results["exchange_builds"] < source.results["exchange_builds"]
    assert contents(source.store) == before


@pytest.mark.parametrize("parts", [1, 3])
def test_real_orbitals_start_complex_ones_as_they_start_real_ones(source, parts):
    with dask.config.set({"daskisdf.parts": parts}):
        real, warm = (
            daskisdf.run(hydrogen(), "scf", start_from=source.store, orbitals=orbitals, **SMALL)
            for orbitals in ("real", "complex")
        )
    assert warm.energy == pytest.approx(source.energy, abs=1e-5)
    assert cost(warm) == cost(real) < cost(source)


def test_a_job_file_finds_the_store_beside_it_and_a_resume_does_without(source, tmp_path):
    shutil.copytree(source.store, tmp_path / "old.zarr")
    hydrogen(0.82).write(tmp_path / "h2.xyz")
    job = tmp_path / "job.toml"
    job.write_text('structure = "h2.xyz"\nstart_from = "old.zarr"\ncommand = "md"')
    daskisdf.run(job, xc="PBE", steps=0, store=tmp_path / "new.zarr", **SMALL)
    shutil.rmtree(tmp_path / "old.zarr")
    assert daskisdf.resume(tmp_path / "new.zarr", steps=1).step == 1


@pytest.mark.parametrize(
    ("atoms", "cause"),
    [(Atoms("He", cell=[3, 3, 3]), "other atoms"), (hydrogen(1.7), "atom 2 is 0.90 A from")],
)
def test_a_store_that_cannot_help_is_named_and_the_start_is_cold(source, atoms, cause):
    settings = {"xc": "PBE", **SMALL}
    with pytest.warns(UserWarning, match=f"cannot help: .*{cause}"):
        warm = daskisdf.run(atoms, "scf", start_from=source.store, **settings)
    assert warm.energy == daskisdf.run(atoms, "scf", **settings).energy


def test_a_store_that_cannot_be_read_or_would_be_replaced_is_refused(source, tmp_path):
    copy = shutil.copytree(source.store, tmp_path / "copy.zarr")
    for cause, keywords in {
        "is only read": {"start_from": copy, "store": copy, "overwrite": True},
        "no store at": {"start_from": tmp_path / "none.zarr", "store": tmp_path / "new.zarr"},
    }.items():
        with pytest.raises(InputError, match=f"start_from: .*{cause}"):
            daskisdf.run(hydrogen(), "scf", **keywords, **SMALL)
    assert list(tmp_path.iterdir()) == [copy]
    for chunk in copy.glob("checkpoints/*/engine-history0_orbitals0/c*"):
        chunk.write_bytes(b"0")
    with pytest.raises(InputError, match=r"start_from: .*damaged"):
        daskisdf.run(hydrogen(), "scf", start_from=copy, **SMALL)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["store-v1", "store-v1-mesh", "store-v2"])
def test_a_store_of_an_earlier_format_starts_a_run(name, caplog):
    store = Path(__file__).parents[1] / "data" / name
    job = stored_job(store)
    settings = {key: job.settings.as_input()[key] for key in ("ecut", "kpts", "kpts_shift")}
    settings |= {"xc": "PBE", "threads": 1}
    with caplog.at_level(logging.INFO, "daskisdf"):
        warm = daskisdf.run(job.atoms, "scf", start_from=store, **settings)
    assert "with its orbitals and density" in caplog.text
    assert_same(warm, daskisdf.run(job.atoms, "scf", **settings))


@pytest.fixture(scope="module")
def crystal(tmp_path_factory):
    store = tmp_path_factory.mktemp("si") / "a.zarr"
    return daskisdf.run(silicon(), "scf", store=store, **SILICON).store


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "changes"),
    [
        (silicon(move=0.01), {}),
        (silicon(move=0.05), {}),
        (silicon(5.5), {"xc": "PBE"}),
        (silicon(), {"ecut": "8 Ha"}),
        (silicon(), {"ecut": "5 Ha", "symmetry": False}),
        (silicon(), {"xc": "PBE0"}),
        (silicon(), {"bands": 8}),
        (silicon(), {"magnetization": 0}),
        (silicon(), {"kpts": (3, 3, 3), "xc": "PBE"}),
    ],
    ids=["near", "far", "cell", "higher", "lower", "functional", "bands", "spin", "mesh"],
)
def test_any_change_gives_the_cold_result_sooner(crystal, atoms, changes):
    cold = daskisdf.run(atoms, "scf", **SILICON | changes)
    warm = daskisdf.run(atoms, "scf", start_from=crystal, **SILICON | changes)
    assert_same(warm, cold)
    assert cost(warm)[0] < cost(cold)[0]
    assert cost(warm)[1] <= cost(cold)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bond", "old", "new"),
    [(2.0, [1, 1], [1, -1]), (2.0, [0, 0], [1, -1]), (1.3, [1, -1], [1, -1])],
)
def test_the_magnetic_state_is_that_of_a_cold_start(store, bond, old, new):
    """In the last case the store's moments have vanished, and must form again."""
    settings = {"xc": "PBE", "ecut": "8 Ha", "threads": 1, **SMEARED}
    before, after = (Atoms("H2", [(0, 0, 0), (0, 0, x)], cell=[4, 4, 6]) for x in (bond, 2.0))
    daskisdf.run(before, "scf", moments=old, store=store, **settings)
    warm = daskisdf.run(after, "scf", moments=new, start_from=store, **settings)
    assert_same(warm, daskisdf.run(after, "scf", moments=new, **settings))
    assert warm.results["magmoms"][0] > 0.3 > -0.3 > warm.results["magmoms"][1]

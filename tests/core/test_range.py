"""Local fits leave out the pairs of points that lie far apart, and no more than they may."""

import weakref
from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk, molecule
from distributed import Client
from numpy.testing import assert_allclose
from small_cells import settings, solve

from daskisdf.exchange.exchange import interaction_of
from daskisdf.exchange.isdf import sparse
from daskisdf.exchange.isdf.local import LocalGammaFit
from daskisdf.functionals import functional_for
from daskisdf.io.atoms import structure_of
from daskisdf.parallel.layouts import Layout, adopt, split
from daskisdf.parallel.workers import using_threads
from daskisdf.scf.born_oppenheimer import BornOppenheimer


@pytest.fixture
def in_range(monkeypatch):
    """The share of the pairs of boxes that each build takes."""
    shares, within_range = [], sparse.within_range

    def watched(*arguments):
        mask, beyond = within_range(*arguments)
        shares.append(mask.mean())
        return mask, beyond

    monkeypatch.setattr(sparse, "within_range", watched)
    return shares


@pytest.fixture(scope="module")
def built():
    """K psi and the probes of a long row of molecules, with so many chunks in a layout."""

    def build(parts, layout):
        basis = replace(orbitals.basis, chunks=split(orbitals.plane_waves.size, parts, 2))
        own = [replace(orbitals, basis=basis, coefficients=adopt(values, basis.chunks))]
        pairs = LocalGammaFit.pairs_of(own, interaction, layout)
        fit = LocalGammaFit(own, pairs, points, interaction, layout)
        return fit.apply()[0].compute(), fit.residuals(4, 0)

    atoms = molecule("H2", vacuum=1.3, pbc=True) * (24, 2, 2)
    atoms.rattle(0.03, seed=0)
    row, hybrid = structure_of(atoms), settings(ecut="3 Ha")
    engine = BornOppenheimer(row, settings(ecut="3 Ha", xc="PBE", tolerance="1e-3 Ha"))
    engine.evaluate(row.positions)
    (orbitals,) = psi = engine.history.frames[0].psi
    values = orbitals.coefficients.compute().astype(float)
    interaction = interaction_of(psi.basis, functional_for(hybrid), hybrid, 5.0)
    points = np.sort(np.random.default_rng(0).choice(interaction.pairs.points, 400, replace=False))
    return build


@pytest.mark.slow
def test_a_row_of_molecules_keeps_the_promise_with_a_part_of_the_products(in_range):
    atoms = molecule("H2", vacuum=1.3, pbc=True) * (8, 2, 2)
    atoms.rattle(0.03, seed=0)
    common = {"ecut": "3 Ha", "exchange_cutoff": "5 Ha"}
    direct = solve(structure_of(atoms), **common, exchange="exact", tolerance="1e-10 Ha")
    local = solve(structure_of(atoms), **common, exchange="isdf", fit="local")
    assert in_range[-1] < 0.9
    assert local.free_energy == pytest.approx(direct.free_energy, abs=3e-6 * len(atoms))
    assert_allclose(local.forces, direct.forces, rtol=0, atol=1.5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("chunk_bytes", [2**30, 2**19], ids=["one tile", "several"])
def test_workers_that_get_only_what_is_in_range_build_as_one_chunk_does(
    monkeypatch, built, chunk_bytes
):
    def short_range(boxes, *_):
        return boxes.distances[boxes.shells] < 8, 0.1

    def watched(fit, *needs, after):
        joined = samples_at(fit, *needs, after=after)
        fewest = min(len(x.dask[x.key].dependencies) for x in joined) - len(after)
        shares.append(fewest / len(joined))
        return joined

    shares, samples_at = [], LocalGammaFit._samples_at
    monkeypatch.setattr(sparse, "within_range", short_range)
    whole = built(1, Layout(1, 2**30))
    monkeypatch.setattr(LocalGammaFit, "_samples_at", watched)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options |= {"processes": False, "scheduler_kwargs": {"dashboard": False}}
    with Client(n_workers=6, threads_per_worker=1, **options):
        spread = built(6, Layout(6, chunk_bytes, lanes=6, on_cluster=True))
    assert min(shares) < 0.7
    assert (len(shares) == 1) == (chunk_bytes == 2**30)
    for found, expected in zip(spread, whole, strict=True):
        assert_allclose(found, expected, rtol=0, atol=1e-9 * abs(expected).max())


@pytest.mark.slow
def test_a_build_in_tiles_holds_one_total_and_the_potentials_of_one_tile(monkeypatch, built):
    def count_alive(name, part_of):
        kernel, made, counts = getattr(sparse, name), [], []

        def counted(*arguments):
            result = kernel(*arguments)
            made.append(weakref.ref(part_of(result)))
            counts.append(sum(each() is not None for each in made))
            return result

        monkeypatch.setattr(sparse, name, counted)
        return counts

    totals = count_alive("add_exchange", lambda total: total)
    potentials = count_alive("potentials", lambda x: next(y for z in x[:-1] for y in z.values()))
    chunks, threads = 12, 2
    with using_threads(threads):
        built(chunks, Layout(threads, 2**20, lanes=threads))
    assert len(totals) >= 3 * chunks
    assert max(totals) <= chunks + threads
    assert max(potentials) <= threads


@pytest.mark.slow
def test_the_gap_keeps_the_promise_with_local_fits():
    atoms = bulk("Si", cubic=True) * (3, 1, 1)
    atoms.rattle(0.03, seed=0)
    direct, local = (
        solve(structure_of(atoms), ecut="6 Ha", bands=52, exchange=method, fit="local")
        for method in ("exact", "isdf")
    )
    assert np.diff(local.band_edges) == pytest.approx(
        np.diff(direct.band_edges), abs=5e-3 / 27.2 / 5
    )

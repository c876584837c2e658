"""The exchange on a mesh against the direct sum, for electrons in a model potential."""

import dask.array as da
import numpy as np
import pytest

from daskisdf.basis.basis import Basis, OrbitalBasis
from daskisdf.basis.grid import fast_grid
from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.planewaves import plane_waves_of
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.exchange.direct import DirectExchange
from daskisdf.exchange.frozen import FrozenExchange
from daskisdf.exchange.isdf.kmesh import MeshFit
from daskisdf.exchange.isdf.kmesh.cells import AtOnce, AxisByAxis
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.off_mesh import kernel_between, kernel_table
from daskisdf.exchange.selection import cheaper_method
from daskisdf.isdf.kmeans import kmeans_points
from daskisdf.parallel.layouts import Layout, split
from daskisdf.scf.outer import exchange_energy

SKEW = np.array([(5.0, 0.3, 0.0), (2.4, 4.6, 0.2), (-0.9, 0.6, 5.2)])
ECUT = 3.0
WHOLE = Layout(cores=2, chunk_bytes=2**28)
# Several chunks, tiles and batches of potentials.
CUT_UP = Layout(cores=2, chunk_bytes=2**18, fixed_parts=3, fixed_tile=70)
MESHES = [
    KPoints((2, 2, 1)),
    KPoints((3, 1, 2), (0, 1, 1)),
    KPoints((1, 4, 1), (1, 0, 0)),
    KPoints((1, 1, 1), (1, 1, 1)),
]


def interaction_on(mesh, omega=0.11, divergence="gygi-baldereschi", cell=SKEW):
    pairs = plane_waves_of(cell, ECUT, fast_grid(cell, ECUT, any_centre=True), real=True)
    return Interaction(pairs, mesh, 0.25, omega, ECUT, divergence)


def wavefunctions_of(interaction, layout=WHOLE, metal=False, bands=4):
    """Two full bands, or a `metal`, in which some k-points hold nothing."""
    bases, arrays, mesh = [], [], interaction.mesh
    for index, kpoint in enumerate(mesh.kpoints):
        pw = plane_waves_of(SKEW, ECUT, interaction.pairs.shape, False, kpoint)
        steps = pw.vectors[:, None] - pw.vectors
        wells = 1 + 0.7 * np.exp(-1j * steps @ (1.3, 2.1, 0.8))
        hamiltonian = np.diag(pw.kinetic) - 0.1 * np.exp(-0.3 * np.vecdot(steps, steps)) * wells
        levels, vectors = (each[..., :bands] for each in np.linalg.eigh(hamiltonian))
        occupations = 1.0 * (np.arange(bands) < 2)
        if metal:
            occupations = np.array([1, 0.7, 0.1, 0]) * (index % 3) / 2
        rows = split(pw.size, layout.fixed_parts or 1)
        orbitals = da.from_array(vectors.T.copy(), chunks=((bands,), rows))
        bases.append(OrbitalBasis(pw, rows, index))
        arrays.append((orbitals, occupations, levels))
    basis = Basis(interaction.pairs, tuple(bases), mesh, 1, layout)
    return Wavefunctions.of(basis, bands, *zip(*arrays, strict=True))


def fit_of(psi, interaction, count, layout=WHOLE):
    pairs, pw = MeshFit.pairs_of(psi.orbitals, interaction, layout), interaction.pairs
    points = np.arange(pw.points)
    if count:
        points = kmeans_points(pairs.weights("ssm"), pw.shape, pw.cell, count, 0, layout)
    return MeshFit(psi.orbitals, pairs, points, interaction, layout)


@pytest.mark.parametrize("kind", [AtOnce, AxisByAxis])
@pytest.mark.parametrize(
    "mesh", [*MESHES, KPoints((4, 3, 5)), KPoints((3, 4, 2), (1, 1, 0))], ids=str
)
def test_the_transform_is_the_sum_over_k_points_or_cells(kind, mesh):
    rng = np.random.default_rng(0)
    waves = np.exp(2j * np.pi * mesh.kpoints @ np.indices(mesh.shape).reshape(3, -1))
    parts, values = rng.normal(size=(len(waves), 2, 5)), rng.normal(size=(mesh.size, 5))
    expected = (waves.T @ (parts[:, 0] + 1j * parts[:, 1])).real
    assert kind(mesh, float).from_kpoints(parts) == pytest.approx(expected, abs=1e-12)
    real, imaginary = kind(mesh, float).to_kpoints(values).swapaxes(0, 1)
    assert real + 1j * imaginary == pytest.approx(waves.conj() @ values, abs=1e-12)


@pytest.mark.parametrize(
    ("mesh", "layout"), [*((mesh, WHOLE) for mesh in MESHES), (MESHES[1], CUT_UP)], ids=str
)
def test_a_fit_at_every_point_is_exact(mesh, layout):
    interaction = interaction_on(mesh, omega=0)
    psi = wavefunctions_of(interaction, layout)
    exact = DirectExchange(interaction, layout).build(psi).k_psi
    for fitted, right in zip(fit_of(psi, interaction, 0, layout).apply(), exact, strict=True):
        assert fitted.chunks == right.chunks
        assert abs(np.array(fitted) - np.array(right)).max() < 1e-6 * abs(np.array(right)).max()


@pytest.mark.parametrize(
    ("mesh", "metal", "layout"),
    [(KPoints((3, 2, 2)), False, WHOLE), (KPoints((4, 3, 1)), True, CUT_UP)],
)
def test_the_probes_measure_what_the_fitted_energy_lacks(mesh, metal, layout):
    interaction = interaction_on(mesh)
    psi = wavefunctions_of(interaction, layout, metal)
    exact = exchange_energy(psi, DirectExchange(interaction, layout).build(psi).k_psi)
    fit = fit_of(psi, interaction, 30, layout)
    error, probes = exchange_energy(psi, fit.apply()) - exact, fit.residuals(64, seed=0)
    bar = probes.std() / 8
    assert 0 < error < 0.01 * -exact
    assert abs(probes.mean() - error) < 3 * bar < 0.6 * error


def test_the_fitted_matrix_is_hermitian_and_never_below_the_exact_one():
    interaction = interaction_on(KPoints((3, 2, 1)))
    psi = wavefunctions_of(interaction)
    exact = DirectExchange(interaction, WHOLE).build(psi).k_psi
    fitted = fit_of(psi, interaction, 30).apply()
    for orbitals, one, other in zip(psi, fitted, exact, strict=True):
        excess = np.array(orbitals.coefficients).conj() @ (np.array(one) - np.array(other)).T
        assert excess == pytest.approx(excess.conj().T, abs=1e-10)
        assert np.linalg.eigvalsh(excess).min() > 0


@pytest.mark.parametrize("divergence", ["gygi-baldereschi", "extrapolated"])
@pytest.mark.parametrize("mesh", MESHES[:2], ids=str)
def test_frozen_exchange_on_the_mesh_is_that_of_the_scf(mesh, divergence):
    interaction = interaction_on(mesh, omega=0, divergence=divergence)
    psi = wavefunctions_of(interaction, CUT_UP)
    frozen, orbitals = FrozenExchange(psi, interaction, CUT_UP), psi.orbitals[-1]
    found = frozen.apply(
        orbitals.coefficients, orbitals.basis, *frozen.kernels_for([orbitals.basis])
    )
    exact = DirectExchange(interaction, WHOLE).build(psi).k_psi[-1]
    assert np.array(found) == pytest.approx(np.array(exact), abs=1e-7)


def test_the_kernel_off_the_mesh_has_no_spike_and_keeps_the_symmetry():
    cell = 5.1 * (1 - np.eye(3))
    interaction = interaction_on(KPoints((2, 2, 2)), omega=0, cell=cell)

    def kernel(*kpoint):
        table = kernel_table(interaction, np.array(kpoint))
        return kernel_between(table, interaction, np.zeros(3))

    at_gamma = interaction.on_box(np.zeros(3))
    assert kernel(1e-4, 0, 0) == pytest.approx(at_gamma, abs=1e-3 * at_gamma.max())
    # Three directions that the cubic group turns into each other.
    alike = [kernel(*k)[0, 0, 0] for k in 0.2 * np.array([(1, 0, 0), (0, 0, -1), (1, 1, 1)])]
    assert 0 < alike[0] < at_gamma[0, 0, 0]
    assert alike == pytest.approx([alike[0]] * 3, rel=1e-5)


def test_the_fit_is_chosen_on_dense_meshes():
    meshes = [((2, 2, 1), None), ((6, 6, 6), None), ((6, 6, 6), (1, 1, 1))]
    chosen = [cheaper_method(4, 2, False, "auto", KPoints(k), q) for k, q in meshes]
    assert chosen == ["exact", "isdf", "exact"]

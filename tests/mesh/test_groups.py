"""Space groups on plane waves, meshes and grids, with electrons in a model potential."""

import dask.array as da
import numpy as np
import pytest
from ase import units
from ase.build import bulk, make_supercell
from ase.spacegroup import crystal

from daskisdf.basis.basis import Basis, OrbitalBasis
from daskisdf.basis.grid import fast_grid, fractional_points
from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.orbits import symmetric_grid
from daskisdf.basis.planewaves import plane_waves_of
from daskisdf.basis.symmetry import space_group
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.exchange.direct import DirectExchange
from daskisdf.exchange.isdf.kmesh import MeshFit
from daskisdf.exchange.kernel import Interaction
from daskisdf.io.atoms import structure_of
from daskisdf.isdf.symmetric import symmetric_points
from daskisdf.parallel.layouts import Layout, split
from daskisdf.scf.outer import exchange_energy
from daskisdf.structure import Structure

ECUT, BANDS = 0.9, 5
WHOLE = Layout(cores=2, chunk_bytes=2**28)
CUT_UP = Layout(cores=2, chunk_bytes=2**16, fixed_parts=3, fixed_tile=70)
CELLS = {
    2: [3, 3.3, 3.6, 80, 95, 104],
    15: [3, 3.3, 3.6, 90, 100, 90],
    74: [3, 3.3, 3.6, 90, 90, 90],
}
CELLS |= {
    142: [3, 3, 3.6, 90, 90, 90],
    194: [3.2, 3.2, 3.6, 90, 90, 120],
    230: [3.3] * 3 + [90] * 3,
}


def in_group(number):
    """Two general sites, in a skewed primitive cell, and anywhere in it."""
    sides = next(cell for last, cell in CELLS.items() if number <= last)
    sites = [(0.113, 0.271, 0.059), (0.347, 0.071, 0.193)]
    atoms = crystal("HHe", sites, spacegroup=number, cellpar=sides, primitive_cell=True)
    atoms.set_cell(atoms.cell * (33 / atoms.get_volume()) ** (1 / 3), scale_atoms=True)
    atoms.set_cell([(1, 0, 0), (1, 1, 0), (0, 0, -1)] @ atoms.cell.array)
    atoms.translate((0.21, 0.37, 0.11))
    atoms.wrap()
    bohr = (atoms.cell.array / units.Bohr, atoms.positions / units.Bohr)
    return Structure(tuple(atoms.symbols), *bohr, np.zeros(len(atoms)))


def model(structure, mesh, shape, layout=WHOLE):
    """Orbitals with an occupation that falls with the eigenvalue, and ends below the last band."""
    bases, arrays = [], []
    for index, kpoint in enumerate(mesh.kpoints):
        pw = plane_waves_of(structure.cell, ECUT, shape, False, kpoint)
        phases = np.exp(-1j * pw.vectors @ structure.positions.T)
        steps, depths = pw.vectors[:, None] - pw.vectors, 1 + (np.array(structure.symbols) == "H")
        wells = np.exp(-0.2 * np.vecdot(steps, steps)) * (phases * depths @ phases.conj().T)
        levels, vectors = np.linalg.eigh(np.diag(pw.kinetic) - 0.1 * wells / len(structure) ** 0.5)
        occupations = np.clip(4 * (levels[BANDS] - levels[:BANDS]) - 1e-6, 0, 1)
        rows = split(pw.size, layout.fixed_parts or 1)
        bases.append(OrbitalBasis(pw, rows, index))
        orbitals = da.from_array(vectors.T[:BANDS].copy(), chunks=((BANDS,), rows))
        arrays.append((orbitals, occupations, levels[:BANDS]))
    density = plane_waves_of(structure.cell, 4 * ECUT, fast_grid(structure.cell, 4 * ECUT), True)
    basis = Basis(density, tuple(bases), mesh, 1, layout)
    return Wavefunctions.of(basis, BANDS, *zip(*arrays, strict=True))


def interaction_of(structure, mesh, qpts=None):
    shape = symmetric_grid(mesh.group, fast_grid(structure.cell, 1.5 * ECUT, True)).shape
    pairs = plane_waves_of(structure.cell, 1.5 * ECUT, shape, real=True)
    return Interaction(pairs, mesh, 0.25, 0.11, ECUT, "extrapolated", qpts=qpts)


def mesh_of(structure, shape, shift=(0, 0, 0), qpts=None):
    return KPoints.reduced(shape, shift, qpts or shape, space_group(structure)[1])


@pytest.mark.parametrize(
    ("shape", "shift", "count"),
    [((4, 4, 4), (0, 0, 0), 8), ((4, 4, 4), (1, 1, 1), 10), ((6, 6, 6), (0, 0, 0), 16)],
)
def test_silicon_has_the_known_numbers_of_irreducible_points(shape, shift, count):
    mesh = mesh_of(structure_of(bulk("Si")), shape, shift)
    assert (len(mesh.kpoints), len(mesh.symmetry)) == (count, 48)
    assert mesh.weights.sum() == pytest.approx(1)


def test_symmetry_that_removes_no_point_or_does_not_keep_the_mesh_is_not_used():
    silicon = structure_of(bulk("Si", cubic=True))
    assert len(mesh_of(silicon, (1, 1, 1)).symmetry) == 1
    assert len(mesh_of(structure_of(bulk("Po", "sc", a=3.3)), (3, 3, 2)).symmetry) == 16
    assert (
        len(mesh_of(structure_of(bulk("Po", "sc", a=3.3)), (4, 4, 4), qpts=(2, 2, 1)).symmetry)
        == 16
    )


def test_opposite_moments_lower_the_group():
    atoms = bulk("Cr", cubic=True)
    assert space_group(structure_of(atoms))[0] == 229
    atoms.set_initial_magnetic_moments([1, -1])
    assert space_group(structure_of(atoms))[0] == 221


@pytest.mark.parametrize("atoms", [bulk("Si", cubic=True), bulk("Mg").repeat((3, 3, 1))], ids=len)
def test_a_supercell_keeps_a_group_without_pure_translations(atoms):
    group = space_group(structure_of(atoms))[1]
    shifts = {
        turn.tobytes(): t for turn, t in zip(group.rotations, group.translations, strict=True)
    }
    assert len(shifts) == len(group) >= 12
    for first, t in zip(group.rotations, group.translations, strict=True):
        for second, s in zip(group.rotations, group.translations, strict=True):
            missed = shifts[(first @ second).tobytes()] - first @ s - t
            assert missed == pytest.approx(missed.round(), abs=1e-9)


def test_a_large_cell_with_a_vacancy_has_the_group_of_its_site():
    atoms = make_supercell(bulk("Si", cubic=True), 3 * np.eye(3))[1:]
    assert space_group(structure_of(atoms))[0] == 215


@pytest.mark.parametrize("number", [19, 152, 227])
def test_the_grid_is_mapped_onto_itself_wherever_the_crystal_lies(number):
    structure = in_group(number)
    found, group = space_group(structure)
    grid = symmetric_grid(group, (5, 5, 5))
    points = fractional_points(grid.shape, np.arange(np.prod(grid.shape))) + grid.origin
    missed = (
        points @ group.rotations.swapaxes(1, 2) + group.translations[:, None] - points[grid.images]
    )
    assert found == number
    assert missed == pytest.approx(missed.round(), abs=1e-6)


@pytest.mark.parametrize("number", [19, 152, 216])
def test_the_irreducible_points_give_the_density_of_all(number):
    structure = in_group(number)
    mesh, shape = mesh_of(structure, (3, 3, 3)), fast_grid(structure.cell, 4 * ECUT)
    few, every = model(structure, mesh, shape), model(structure, mesh.halved, shape)
    right = every.density().coefficients
    assert len(few) < len(every)
    assert few.density().coefficients == pytest.approx(right, abs=1e-12)
    assert few.unfolded(every.basis).density().coefficients == pytest.approx(right, abs=1e-12)


CASES = [
    (7, (3, 3, 3), (0, 0, 0), None, WHOLE),
    (152, (3, 3, 2), (0, 0, 1), None, CUT_UP),
    (216, (4, 4, 4), (1, 1, 1), (2, 2, 2), WHOLE),
    (227, (2, 2, 2), (0, 0, 0), None, WHOLE),
]


@pytest.mark.parametrize(("number", "shape", "shift", "qpts", "layout"), CASES)
def test_direct_exchange_and_a_fit_at_every_point_are_those_without_symmetry(
    number, shape, shift, qpts, layout
):
    structure = in_group(number)
    mesh = mesh_of(structure, shape, shift, qpts)
    interaction = interaction_of(structure, mesh, qpts)
    psi = model(structure, mesh, interaction.pairs.shape, layout)
    direct = DirectExchange(interaction, layout).build(psi).k_psi
    pairs, points = MeshFit.pairs_of(psi.orbitals, interaction, layout), interaction.grid.order
    fitted = MeshFit(psi.orbitals, pairs, points, interaction, layout).apply()
    for one, other in zip(fitted, direct, strict=True):
        assert np.array(one) == pytest.approx(np.array(other), abs=2e-6)
    # This grid lies where the symmetric one does, so that both alias alike.
    moved = structure.moved_to(structure.positions - interaction.grid.origin @ structure.cell)
    every = model(moved, mesh.halved, interaction.pairs.shape)
    plain = Interaction(interaction.pairs, mesh.halved, 0.25, 0.11, ECUT, "extrapolated", qpts=qpts)
    right = exchange_energy(every, DirectExchange(plain, WHOLE).build(every).k_psi)
    assert exchange_energy(psi, direct) == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize(("number", "shape", "shift", "qpts", "layout"), CASES[1:3])
def test_points_come_in_orbits_and_the_probes_measure_their_error(
    number, shape, shift, qpts, layout
):
    structure = in_group(number)
    mesh = mesh_of(structure, shape, shift, qpts)
    interaction = interaction_of(structure, mesh, qpts)
    psi, grid = model(structure, mesh, interaction.pairs.shape, layout), interaction.grid
    pairs = MeshFit.pairs_of(psi.orbitals, interaction, layout)
    points = symmetric_points(pairs.weights("ssm"), grid, structure.cell, 30, None)
    assert 30 <= len(points) < 30 + len(mesh.group)
    assert set(grid.images[:, points].ravel()) == set(points)
    fit = MeshFit(psi.orbitals, pairs, points, interaction, layout)
    exact = exchange_energy(psi, DirectExchange(interaction, layout).build(psi).k_psi)
    error, probes = exchange_energy(psi, fit.apply()) - exact, fit.residuals(64, seed=0)
    assert 0 < error < 0.1 * abs(exact)
    assert abs(probes.mean() - error) < 3 * probes.std() / 8 < 0.6 * error

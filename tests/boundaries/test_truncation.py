"""Truncated kernels and the boundary term against closed forms, for Gaussian charges."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, erfc
from small_cells import structure

from daskisdf.basis.density import Density
from daskisdf.basis.grid import fast_grid
from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.planewaves import plane_waves_of
from daskisdf.basis.truncation import in_sphere
from daskisdf.exchange.kernel import Interaction
from daskisdf.hamiltonian.terms.boundary import OpenBoundary, OpenCoulomb
from daskisdf.hamiltonian.terms.hartree import Hartree
from daskisdf.scf.vacuum import Charges

SKEW = np.array([(17.0, 0, 0), (19, 16, 0), (-2, 3, 18)])  # far from its reduced form
CUBE = 7 * np.eye(3)


def waves(cell, cutoff=20.0):
    return plane_waves_of(cell, cutoff, fast_grid(cell, cutoff, any_centre=True), True)


def gaussian(pw, centre, width=1.0):
    """The coefficients of a unit charge with this standard deviation."""
    transform = np.exp(-((pw.lengths * width) ** 2) / 2 - 1j * pw.vectors @ centre)
    return pw.from_complex(transform * pw.scale / pw.volume)


def energy(pw, charge, slab):
    """Of electrons alone, with the open boundary."""
    density, nothing = Density(pw, charge[None]), structure("H", pw.cell, [(0, 0, 0)])
    terms = Hartree(), OpenBoundary(nothing, OpenCoulomb(pw, {"H": 0.0}, slab))
    return sum(term.energy_and_potential(density)[0] for term in terms)


def test_two_charges_in_a_skew_box_have_the_energy_of_free_space():
    pw, apart = waves(SKEW), np.array([0.6, -0.8, 0.0])
    charge = 2 * gaussian(pw, 0 * apart, 0.8) - 0.5 * gaussian(pw, apart, 0.8)
    free = (4 + 0.25) / (1.6 * np.sqrt(np.pi)) - erf(1 / 1.6)
    assert energy(pw, charge, slab=False) == pytest.approx(free, abs=2e-7)


@pytest.mark.parametrize("third", [(0, 0, 22), (3, -2, 22), (0, 0, -27)])
def test_a_charged_polar_sheet_has_the_energy_of_parry(third):
    plane, places = np.array([(5.0, 0, 0), (1.5, 4.5, 0)]), np.array([(0, 0, -0.7), (1, 2, 0.8)])
    pw, strengths = waves(np.vstack([plane, third])), np.array([1.0, -0.4])
    # His sum over the waves within the plane, for Gaussians of unit width.
    steps = np.indices((17, 17)).reshape(2, -1).T - 8
    vectors = steps[steps.any(axis=1)] @ (2 * np.pi * np.linalg.pinv(plane).T)
    g, offsets = np.linalg.norm(vectors, axis=1), places[:, None] - places
    z = offsets[..., 2:]
    profiles = np.exp(g * z) * erfc(g + z / 2) + np.exp(-g * z) * erfc(g - z / 2)
    uniform = -2 * (z * erf(z / 2) + 2 * np.exp(-(z**2) / 4) / np.sqrt(np.pi))[..., 0]
    pairs = (np.cos(offsets @ vectors.T) * profiles / g).sum(axis=2) + uniform
    expected = np.pi / (2 * 22.5) * strengths @ pairs @ strengths
    charge = strengths @ [gaussian(pw, place) for place in places]
    assert energy(pw, charge, slab=True) == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize("axes", [(0, 1, 2), (2,)])
def test_the_error_of_a_small_box_is_estimated(axes):
    # An electron spread around a proton at the corner. Only the open sides change.
    small, large = (np.diag(np.where(np.isin(range(3), axes), side, 6.0)) for side in (11, 17))
    energies = []
    for pw in (waves(large, 60.0), waves(small, 60.0)):
        electron, proton = (gaussian(pw, np.zeros(3), width) for width in (1.3, 0.4))
        energies.append(energy(pw, electron - proton, slab=len(axes) == 1))
    atom, density = structure("H", small, [(0, 0, 0)]), Density(pw, electron[None]).on_grid()
    estimate = Charges(atom, np.ones(1), density, axes).errors()[0]
    assert estimate == pytest.approx(abs(np.diff(energies)[0]), rel=0.5)
    assert estimate > 1e-5


@pytest.mark.parametrize("omega", [0.11, 2.0])
def test_the_sphere_s_transform_is_its_radial_integral(omega):
    lengths = np.array([0, 0.3, 4.0])
    expected = [
        quad(lambda r, g=g: 4 * np.pi * r * erf(omega * r) * np.sinc(g * r / np.pi), 0, 6)[0]
        for g in lengths
    ]
    np.testing.assert_allclose(in_sphere(lengths**2, 6.0, omega), expected, rtol=1e-8)


@pytest.mark.parametrize("divergence", ["spherical", "wigner-seitz"])
@pytest.mark.parametrize(("omega", "long"), [(0, 0.25), (0.11, 0), (0.3, 0.1), (3.0, 0.6)])
def test_a_compact_pair_has_the_exchange_of_free_space(divergence, omega, long):
    pw = waves(SKEW, 16.0)
    kernel = Interaction(pw, KPoints(), 0.25, omega, 4.0, divergence, long_range_fraction=long)
    found = kernel.on_waves() @ (pw.volume * gaussian(pw, np.zeros(3))) ** 2
    smooth = 1 / np.sqrt(1 + 1 / (4 * omega**2)) if omega else 0
    assert found == pytest.approx((0.25 + (long - 0.25) * smooth) / np.sqrt(np.pi), abs=1e-7)


@pytest.mark.parametrize(
    "divergence", ["gygi-baldereschi", "extrapolated", "none", "spherical", "wigner-seitz"]
)
def test_the_two_ranges_add_up_to_the_bare_kernel(divergence):
    bare = Interaction(waves(CUBE, 4.0), KPoints((2, 1, 2)), 1.0, 0.0, 1.0, divergence)
    short = replace(bare, omega=0.2)
    long = replace(short, fraction=0.0, long_range_fraction=1.0)
    for q in np.array([(0, 0, 0), (0.5, 0, -0.5)]):
        np.testing.assert_allclose(short.on_box(q) + long.on_box(q), bare.on_box(q), atol=1e-12)


@pytest.mark.parametrize("divergence", ["spherical", "wigner-seitz"])
def test_a_mesh_has_the_kernel_of_its_supercell(divergence):
    cell = np.array([(5.0, 0, 0), (-2.5, 4.3, 0), (1, 0.5, 12)])
    mesh = Interaction(waves(cell, 9.0), KPoints((3, 2, 1)), 0.25, 0.11, 1.0, divergence, slab=True)
    whole = replace(mesh, pairs=waves(cell * [[3], [2], [1]], 9.0), mesh=KPoints())
    # q + G for q = (1/3, 1/2, 0) and the G from 0 to 1
    expected = whole.on_box(np.zeros(3))[np.ix_([1, 4], [1, 3], [0, 1])]
    np.testing.assert_allclose(mesh.on_box(np.array([1 / 3, 0.5, 0]))[:2, :2, :2], expected)
    assert expected.min() > 0


@pytest.mark.parametrize("divergence", ["spherical", "wigner-seitz"])
def test_the_kernel_has_no_kink_where_a_strain_breaks_the_lattice_s_symmetry(divergence):
    pw = waves(5 * (1 - np.eye(3)), 2.0)
    change = 1e-4 * pw.cell @ np.array([(1, 0.4, 0), (0.4, -0.3, 0.2), (0, 0.2, 0)])
    less, plain, more = (
        Interaction(pw.strained(pw.cell + x), KPoints(), 1.0, 0.0, 1.0, divergence).on_waves()
        for x in (-change, 0, change)
    )
    assert abs(more - 2 * plain + less).max() < 1e-3 * abs(more - less).max()

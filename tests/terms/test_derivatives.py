"""For every term of the energy, the operator, the forces and the stress are its derivatives."""

from functools import cache, partial

import numpy as np
import pytest
from small_cells import SULFANE, settings, structure
from upf_files import upf_text

from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.exchange.exchange import Exchange
from daskisdf.hamiltonian.operator import Operator
from daskisdf.hamiltonian.terms.boundary import OpenBoundary
from daskisdf.hamiltonian.terms.dispersion import Dispersion
from daskisdf.hamiltonian.terms.term import DensityTerm, OrbitalTerm
from daskisdf.parallel.execution import evaluate, one_blas_thread, share
from daskisdf.parallel.layouts import adopt
from daskisdf.progress import Timer
from daskisdf.pseudo import PseudoSource, find_sources
from daskisdf.scf.setup import Setup
from daskisdf.scf.sizes import plan

# Lanthanum has projectors from s to f, and the silicon gets a core correction.
ATOMS = structure(["La", "H", "Si"], 0.8 * SULFANE.cell, 0.5 * SULFANE.positions)
STATES = {
    "real": {},
    "complex-spin": {"orbitals": "complex", "magnetization": 2, "xc": "PBE0"},
    "mesh": {"kpts": (1, 3, 1)},
}
OPEN_STATES = {
    "isolated": {"boundary": "isolated", "exchange_divergence": "spherical"},
    "slab": {"boundary": "slab", "kpts": (1, 3, 1)},
}
OCCUPATIONS = np.array([1, 0.6, 0.3, 0])
STEP = 1e-4


def names_below(kind):
    names = {kind.name} if hasattr(kind, "name") else set()
    return names.union(*map(names_below, kind.__subclasses__()))


@cache
def setup_of(state, exchange="exact"):
    # At this rank the fit is exact. Below it, the operator is the derivative to the fit's error.
    fit = {"exchange": exchange, "exchange_cutoff": "5 Ha", "rank": 1000}
    smearing = {"smearing": "gaussian", "smearing_width": 0.1}
    chosen = settings(
        ecut="3 Ha", dispersion="D2", **(STATES | OPEN_STATES)[state] | fit | smearing
    )
    sources = find_sources(ATOMS.symbols, chosen) | {"Si": PseudoSource("Si", upf_text(core=0.5))}
    return Setup(ATOMS, chosen, sources, plan(ATOMS, chosen, sources))


def orbitals_and_change(pw, on_mesh, rng):
    """Two smooth sets, orthonormal and orthogonal to each other."""
    bands = len(OCCUPATIONS)
    real, imaginary = rng.standard_normal((2, 2 * bands, len(pw.lengths)))
    psi = pw.from_complex(
        pw.scale * (real + 1j * imaginary * (pw.lengths > 0)) * np.exp(-(pw.lengths**2))
    )
    if on_mesh and not any(pw.kpoint):  # a mesh relies on time reversal
        psi += psi[:, ::-1].conj()
    psi[0, pw.kinetic.argmin()] += 10  # keeps the density away from zero
    return np.split(np.ascontiguousarray(np.linalg.qr(psi.T)[0].T), 2)


def response(setup, name, atoms, orbitals):
    """The term's energy, its operator on the orbitals, its forces, and how to get its stress."""
    setup = setup.strained(atoms.cell)
    basis, psi = setup.basis, wavefunctions(setup, orbitals)
    if name == Exchange.name:
        exchange = Exchange(
            basis, setup.functional, setup.settings, setup.settings.exchange, atoms, Timer()
        )
        h_psi = [each.compute() for each in exchange.build(psi).k_psi]
        return trace(setup, orbitals, h_psi) / 2, h_psi, 0.0, partial(exchange.stress, psi)
    terms = setup.hamiltonian(atoms)
    (term,) = (each for each in (*terms.density_terms, *terms.orbital_terms) if each.name == name)
    if isinstance(term, OrbitalTerm):
        energy, forces, stress = term.energy(psi), term.forces(psi), partial(term.stress, psi)
        operators = [term.operator(x.basis, single=False) for x in psi]
    else:
        density = psi.density()
        (energy, potential), forces = term.energy_and_potential(density), term.forces(density)
        stress = partial(term.stress, density)
        on_grid = basis.density.to_grid(potential + 0 * density.coefficients)
        operators = [Operator(x.basis, potential=share("v", on_grid[x.spin])) for x in psi]
    pairs = zip(operators, psi, strict=True)
    return energy, [one.apply(each.coefficients).compute() for one, each in pairs], forces, stress


def bases(setup):
    return setup.basis.orbitals * setup.basis.spins


def wavefunctions(setup, orbitals):
    arrays = [
        evaluate(adopt(x, basis.chunks)) for x, basis in zip(orbitals, bases(setup), strict=True)
    ]
    occupations = [
        OCCUPATIONS ** (1 + spin) for spin in range(setup.basis.spins) for _ in setup.basis.orbitals
    ]
    return Wavefunctions.of(setup.basis, 4, arrays, occupations, np.zeros((len(arrays), 4)))


def trace(setup, left, right):
    products = [np.vecdot(one, other).real for one, other in zip(left, right, strict=True)]
    return np.vdot(wavefunctions(setup, left).electrons, products)


def cases(states, names, methods):
    terms = [(name, "exact") for name in sorted(names)] + [(Exchange.name, x) for x in methods]
    return [(*term, state) for term in terms for state in states]


ALWAYS_THERE = (names_below(DensityTerm) | names_below(OrbitalTerm)) - {OpenBoundary.name}


@pytest.mark.parametrize(
    ("name", "exchange", "state"),
    cases(STATES, ALWAYS_THERE, ["exact", "isdf"])
    + cases(OPEN_STATES, [OpenBoundary.name], ["exact"])
    + cases(["slab"], [Dispersion.name], []),
)
@one_blas_thread()
def test_operator_forces_and_stress_are_the_derivatives_of_the_energy(name, exchange, state):
    setup, rng = setup_of(state, exchange), np.random.default_rng(0)
    orbitals, change = zip(
        *(orbitals_and_change(x.plane_waves, setup.basis.mesh.size > 1, rng) for x in bases(setup)),
        strict=True,
    )
    direction = rng.standard_normal(ATOMS.positions.shape)
    strain = rng.standard_normal((3, 3)) / 4
    strain += strain.T

    def slope(of_orbitals=0, of_atoms=0, of_cell=0):
        def energy(step):
            moved = [a + step * of_orbitals * b for a, b in zip(orbitals, change, strict=True)]
            atoms = ATOMS.moved_to(ATOMS.positions + step * of_atoms * direction)
            cell = ATOMS.cell + step * of_cell * ATOMS.cell @ strain
            return response(setup, name, atoms.strained(cell), moved)[0]

        return (energy(STEP) - energy(-STEP)) / (2 * STEP)

    energy, h_psi, forces, stress = response(setup, name, ATOMS, orbitals)
    assert abs(energy) > 1e-3
    assert slope(1, 0) == pytest.approx(2 * trace(setup, change, h_psi), rel=1e-6, abs=1e-8)
    assert slope(0, 1) == pytest.approx(-np.sum(forces * direction), rel=1e-6, abs=1e-8)
    virial = ATOMS.volume * np.sum(stress() * strain)
    assert slope(0, 0, 1) == pytest.approx(virial, rel=1e-6, abs=1e-8)

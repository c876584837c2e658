"""For every term of the energy, the operator and the forces are its derivatives."""

from functools import cache

import numpy as np
import pytest
from small_cells import SULFANE, settings, structure
from upf_files import upf_text

from daskisdf.basis import fourier
from daskisdf.basis.state import Channel, density_of
from daskisdf.exchange.term import Exchange
from daskisdf.hamiltonian.terms.operator import Operator
from daskisdf.hamiltonian.terms.term import DensityTerm, OrbitalTerm
from daskisdf.parallel.execution import evaluate, one_blas_thread, share
from daskisdf.parallel.layouts import adopt
from daskisdf.progress import Timer
from daskisdf.pseudo import PseudoSource, find_sources
from daskisdf.scf.model import Model
from daskisdf.scf.sizes import plan

# Lanthanum has projectors from s to f, and the silicon gets a core correction.
ATOMS = structure(["La", "H", "Si"], 0.8 * SULFANE.cell, SULFANE.positions)
STATES = {
    "real": {},
    "complex-spin": {"orbitals": "complex", "magnetization": 2, "xc": "PBE0"},
    "mesh": {"kpts": (1, 3, 1)},
}
OCCUPATIONS = np.array([1, 0.6, 0.3, 0])
STEP = 1e-4


def names_below(kind):
    names = {kind.name} if hasattr(kind, "name") else set()
    return names.union(*map(names_below, kind.__subclasses__()))


@cache
def model_of(state, exchange="exact"):
    # At this rank the fit is exact. Below it, the operator is the derivative to the fit's error.
    fit = {"exchange": exchange, "exchange_cutoff": "5 Ha", "rank": 1000}
    smearing = {"smearing": "gaussian", "smearing_width": 0.1}
    chosen = settings(ecut="3 Ha", dispersion="D2", **STATES[state] | fit | smearing)
    sources = find_sources(ATOMS.symbols, chosen) | {"Si": PseudoSource("Si", upf_text(core=0.5))}
    return Model(ATOMS, chosen, sources, plan(ATOMS, chosen, sources))


def orbitals_and_change(slot, rng):
    """Two smooth sets, orthonormal and orthogonal to each other."""
    sphere, bands = slot.sphere, len(OCCUPATIONS)
    real, imaginary = rng.standard_normal((2, 2 * bands, len(sphere.lengths)))
    stored = sphere.pack(
        (real + 1j * imaginary * (sphere.lengths > 0)) * np.exp(-(sphere.lengths**2))
    )
    if slot.weight < 1 and not any(sphere.kpoint):  # a mesh relies on time reversal
        stored += stored[:, ::-1].conj()
    stored[0, sphere.kinetic.argmin()] += 10  # keeps the density away from zero
    return np.split(np.ascontiguousarray(np.linalg.qr(stored.T)[0].T), 2)


def response(model, name, positions, orbitals):
    """The term's energy, its operator on the orbitals, and its forces."""
    basis = model.basis
    channels = [
        Channel(slot, evaluate(adopt(each, slot.rows)), OCCUPATIONS ** (1 + slot.spin), np.zeros(4))
        for slot, each in zip(basis.slots, orbitals, strict=True)
    ]
    if name == Exchange.name:
        exchange = Exchange(basis, model.functional, model.settings, len(ATOMS), Timer())
        applied = [each.compute() for each in exchange.build(channels).applied]
        return trace(model, orbitals, applied) / 2, applied, 0.0
    terms = model.terms(ATOMS.moved_to(positions))
    (term,) = (each for each in (*terms.of_density, *terms.of_orbitals) if each.name == name)
    if isinstance(term, OrbitalTerm):
        energy, forces = term.energy(channels), term.forces(channels)
        operators = [term.operator(slot, single=False) for slot in basis.slots]
    else:
        density = density_of(basis, channels)
        (energy, potential), forces = term.energy_and_potential(density), term.forces(density)
        on_grid = fourier.to_grid(potential + 0 * density, basis.density)
        operators = [
            Operator(slot, potential=share("v", on_grid[slot.spin])) for slot in basis.slots
        ]
    pairs = zip(operators, channels, strict=True)
    return energy, [one.apply(channel.orbitals).compute() for one, channel in pairs], forces


def trace(model, left, right):
    return sum(
        slot.weight * OCCUPATIONS ** (1 + slot.spin) @ np.vecdot(one, other).real
        for slot, one, other in zip(model.basis.slots, left, right, strict=True)
    )


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize(
    ("name", "exchange"),
    [(name, "exact") for name in sorted(names_below(DensityTerm) | names_below(OrbitalTerm))]
    + [(Exchange.name, "exact"), (Exchange.name, "isdf")],
)
@one_blas_thread()
def test_operator_and_forces_are_the_derivatives_of_the_energy(name, exchange, state):
    model, rng = model_of(state, exchange), np.random.default_rng(0)
    orbitals, change = zip(*(orbitals_and_change(s, rng) for s in model.basis.slots), strict=True)
    direction = rng.standard_normal(ATOMS.positions.shape)

    def slope(of_orbitals, of_atoms):
        def energy(step):
            moved = [a + step * of_orbitals * b for a, b in zip(orbitals, change, strict=True)]
            return response(model, name, ATOMS.positions + step * of_atoms * direction, moved)[0]

        return (energy(STEP) - energy(-STEP)) / (2 * STEP)

    energy, applied, forces = response(model, name, ATOMS.positions, orbitals)
    assert abs(energy) > 1e-3
    assert slope(1, 0) == pytest.approx(2 * trace(model, change, applied), rel=1e-6, abs=1e-8)
    assert slope(0, 1) == pytest.approx(-np.sum(forces * direction), rel=1e-6, abs=1e-8)

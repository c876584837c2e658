"""The non-local part of the pseudopotentials, in the form of Kleinman and Bylander."""

from collections.abc import Mapping, Sequence

import dask.array as da
import numpy as np

from daskisdf.basis.sphere import Sphere
from daskisdf.basis.state import Basis, Channel, Slot
from daskisdf.hamiltonian.terms.centred import Shell, on_atoms, owners
from daskisdf.hamiltonian.terms.operator import Operator, Projection
from daskisdf.hamiltonian.terms.term import OrbitalTerm
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import overlap
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import sum_blocks
from daskisdf.pseudo import Pseudopotential
from daskisdf.structure import Structure


class NonlocalPseudopotential(OrbitalTerm):
    name = "nonlocal"

    def __init__(
        self, basis: Basis, structure: Structure, pseudos: Mapping[str, Pseudopotential]
    ) -> None:
        self._slots = [slot for slot in basis.slots if slot.spin == 0]
        self._structure = structure
        self._shells: dict[str, list[Shell]] = {}
        weights: list[float] = []
        for symbol, atoms in structure.species.items():
            self._shells[symbol], strengths = _diagonal_shells(pseudos[symbol])
            weights += strengths * len(atoms)
        self._weights = np.array(weights)
        self._held: dict[bool, list[da.Array]] = {}

    def operator(self, slot: Slot, single: bool) -> Operator:
        if not self._weights.size:
            return Operator(slot)
        return Operator(slot, projections=(Projection(self._vectors(slot, single), self._weights),))

    def forces(self, channels: Sequence[Channel]) -> np.ndarray:
        forces = np.zeros((len(self._structure), 3))
        if not self._weights.size:
            return forces
        by_projector = []
        for channel in channels:
            slot, orbitals = channel.slot, channel.orbitals
            vectors = self._vectors(slot, kernels.is_single(orbitals.dtype))
            arguments = (overlap(orbitals, vectors), channel.electrons, slot.sphere, slot.spans)
            by_projector.append(sum_blocks("forces", _forces, vectors, orbitals, *arguments))
        total = self._weights[:, None] * sum(evaluate(by_projector))
        np.add.at(forces, owners(self._structure, self._shells), total)
        return forces

    def _vectors(self, slot: Slot, single: bool) -> da.Array:
        if single not in self._held:
            self._held.clear()  # one precision at a time: they are larger than the orbitals
            arguments = (self._structure, self._shells, single)
            self._held[single] = evaluate(
                [on_atoms("projectors", each, *arguments) for each in self._slots]
            )
        return self._held[single][slot.kpoint]


def _diagonal_shells(pseudo: Pseudopotential) -> tuple[list[Shell], list[float]]:
    """The projectors that make the coupling diagonal, and their strengths."""
    shells, strengths = [], []
    for shell in pseudo.projectors:
        values, vectors = np.linalg.eigh(shell.coupling)
        if values.any():
            shells.append(Shell(shell.l, shell.radial, vectors.T[values != 0]))
            strengths += values[values != 0].repeat(2 * shell.l + 1).tolist()
    return shells, strengths


def _forces(
    vectors: np.ndarray,
    orbitals: np.ndarray,
    overlaps: np.ndarray,
    electrons: np.ndarray,
    sphere: Sphere,
    span: slice,
) -> np.ndarray:
    """-d/dR of <p|D|p> for each projector p, where D is the density matrix and dp/dR = -iG p."""
    applied = sphere.as_complex(kernels.combine([orbitals], electrons[:, None] * overlaps))
    projectors = sphere.as_complex(vectors)
    current = projectors.real * applied.imag - projectors.imag * applied.real
    return 2 * kernels.widened(
        current @ kernels.matched(sphere.vectors[sphere.waves(span)], current)
    )

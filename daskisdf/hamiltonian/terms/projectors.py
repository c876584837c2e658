"""The nonlocal pseudopotential, E = sum_n f_n sum_Im h_m |<p_Im|psi_n>|^2 (Kleinman-Bylander)."""

from collections.abc import Mapping, Sequence

import dask.array as da
import numpy as np

from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.hamiltonian.centred import (
    Shell,
    Species,
    by_species,
    on_atoms,
    owners,
    strain_derivative,
)
from daskisdf.hamiltonian.operator import Operator, Projection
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
        self,
        bases: Sequence[OrbitalBasis],
        structure: Structure,
        pseudos: Mapping[str, Pseudopotential],
    ) -> None:
        self._bases, self._structure = bases, structure
        self._shells: dict[str, list[Shell]] = {}
        weights: list[float] = []
        for symbol, atoms in structure.species.items():
            self._shells[symbol], strengths = _diagonal_shells(pseudos[symbol])
            weights += strengths * len(atoms)
        self._weights = np.array(weights)
        self._held: dict[bool, list[da.Array]] = {}

    def operator(self, basis: OrbitalBasis, single: bool) -> Operator:
        if not self._weights.size:
            return Operator(basis)
        return Operator(
            basis, projections=(Projection(self._vectors(basis, single), self._weights),)
        )

    def forces(self, psi: Wavefunctions) -> np.ndarray:
        forces = np.zeros((len(self._structure), 3))
        if not self._weights.size:
            return forces
        by_projector = []
        for each in psi:
            sets = (self._vectors(each.basis, psi.single), each.coefficients)
            rest = (overlap(*sets[::-1]), each.electrons, each.plane_waves, each.basis.spans)
            by_projector.append(sum_blocks("forces", _forces, *sets, *rest))
        total = self._weights[:, None] * sum(evaluate(by_projector))
        np.add.at(forces, owners(self._structure, self._shells), total)
        return forces

    def stress(self, psi: Wavefunctions) -> np.ndarray:
        if not self._weights.size:
            return np.zeros((3, 3))
        species, parts = by_species(self._structure, self._shells), []
        for each in psi:
            overlaps = overlap(each.coefficients, self._vectors(each.basis, psi.single))
            rest = (each.electrons, self._weights, each.plane_waves, each.basis.spans, species)
            parts.append(sum_blocks("stress", _virial, each.coefficients, overlaps, *rest))
        return (sum(evaluate(parts)) - self.energy(psi) * np.eye(3)) / self._structure.volume

    def _vectors(self, basis: OrbitalBasis, single: bool) -> da.Array:
        if single not in self._held:
            self._held.clear()  # one precision at a time: they are larger than the orbitals
            arguments = (self._structure, self._shells, single)
            self._held[single] = evaluate(
                [on_atoms("projectors", each, *arguments) for each in self._bases]
            )
        return self._held[single][basis.kpoint]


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
    pw: PlaneWaves,
    span: slice,
) -> np.ndarray:
    """-d/dR of <p|D|p> for each projector p, where D is the density matrix and dp/dR = -iG p."""
    weighted = pw.as_complex(kernels.combine([orbitals], electrons[:, None] * overlaps))
    projectors = pw.as_complex(vectors)
    current = projectors.real * weighted.imag - projectors.imag * weighted.real
    return 2 * kernels.widened(current @ kernels.matched(pw.vectors[pw.waves(span)], current))


def _virial(
    orbitals: np.ndarray,
    overlaps: np.ndarray,
    electrons: np.ndarray,
    strengths: np.ndarray,
    pw: PlaneWaves,
    span: slice,
    species: Species,
) -> np.ndarray:
    """d/d(strain) of sum_p h_p <p|D|p>, through the shape of the projectors."""
    weighted = kernels.combine([orbitals], electrons[:, None] * overlaps * strengths)
    return 2 * strain_derivative(pw, span, species, weighted)

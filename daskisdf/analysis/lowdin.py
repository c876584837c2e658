"""The weights |<S^(-1/2) phi|psi>|^2 of the bands on atomic orbitals phi, whose overlap is S.

These are Loewdin's orthogonal orbitals, J. Chem. Phys. 18, 365 (1950), as projwfc.x takes them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from daskisdf.analysis.ground_state import GroundState
from daskisdf.basis.symmetry import Symmetry
from daskisdf.hamiltonian.centred import Shell, on_atoms, owners
from daskisdf.parallel.algebra import overlap, with_precision
from daskisdf.parallel.execution import evaluate, one_blas_thread, with_all_cores
from daskisdf.parallel.graph import defer
from daskisdf.pseudo.harmonics import real_harmonics
from daskisdf.pseudo.orbitals import LETTERS, valence_shells
from daskisdf.structure import Structure

# In the order of `real_harmonics`, on the Cartesian axes.
_HARMONICS = (
    [""],
    ["y", "z", "x"],
    ["xy", "yz", "z2", "xz", "x2-y2"],
    ["y(3x2-y2)", "xyz", "yz2", "z3", "xz2", "z(x2-y2)", "x(x2-3y2)"],
)
# A combination of atomic orbitals with a smaller norm than this is no function of its own.
_DEPENDENT = 1e-10


@dataclass(frozen=True, eq=False)
class Projections:
    """`weights` are by spin, irreducible k-point, band and atomic orbital, in the order of atoms.

    The `eigenvalues` in Ha, and the `states` and `electrons` that a band adds to the cell, have
    the first three indices. Each orbital has one of `atoms`, `shells` ("3d") and `harmonics`.
    """

    weights: np.ndarray
    eigenvalues: np.ndarray
    states: np.ndarray
    electrons: np.ndarray
    atoms: np.ndarray
    shells: np.ndarray
    harmonics: np.ndarray
    origins: dict[str, str]  # in words, each element's orbitals and where they come from


def project(state: GroundState) -> Projections:
    psi, structure = state.psi, state.structure
    valence = {
        symbol: valence_shells(symbol, state.sources[symbol]) for symbol in structure.species
    }
    shells = {s: [Shell(x.l, x.radial, np.ones((1, 1))) for x in own] for s, own in valence.items()}
    atoms = owners(structure, shells)
    tasks = {}
    for at_k in psi.basis.orbitals:
        phi = on_atoms("atomic-orbitals", at_k, structure, shells, single=False)
        root = defer("lowdin", with_all_cores, len(atoms), _inverse_root, overlap(phi, phi))
        for each in psi.by_spin():
            own = each[at_k.kpoint]
            plain = overlap(phi, with_precision(own.coefficients, single=False))
            tasks[own.spin, at_k.kpoint] = defer("lowdin", np.matmul, root, plain)
    with one_blas_thread():
        found = evaluate([tasks[key] for key in sorted(tasks)])
    order, shape = np.argsort(atoms, kind="stable"), (psi.basis.spins, -1, psi.bands)
    amplitudes = np.array([each[order, : psi.bands].T for each in found])
    momenta = {symbol: [x.l for x in own] for symbol, own in valence.items()}
    weights = _averaged(amplitudes, atoms[order], momenta, structure, psi.basis.mesh.symmetry)
    names = [(x.name, m) for s in structure.symbols for x in valence[s] for m in _HARMONICS[x.l]]
    return Projections(
        weights.reshape(*shape, len(atoms)),
        psi.eigenvalues[:, : psi.bands].reshape(shape),
        psi.weights.repeat(psi.bands).reshape(shape),
        psi.electrons[:, : psi.bands].reshape(shape),
        atoms[order],
        np.array(names)[:, 0],
        np.array(names)[:, 1],
        {
            symbol: " ".join(x.name for x in own)
            + f" of the {'file' if own[0].from_file else 'free atom'}"
            for symbol, own in valence.items()
        },
    )


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    kept = values > _DEPENDENT * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].conj().T


def _averaged(
    amplitudes: np.ndarray,
    atoms: np.ndarray,
    momenta: dict[str, list[int]],
    structure: Structure,
    symmetry: Symmetry,
) -> np.ndarray:
    """The mean of |amplitudes|^2 over the images of the states, which the mesh left out."""
    if len(symmetry) == 1:
        return abs(amplitudes) ** 2
    sites, cell, total = structure.fractional, structure.cell, np.zeros(amplitudes.shape)
    firsts = np.searchsorted(atoms, np.arange(len(structure)))
    probes = np.random.default_rng(0).normal(size=(20, 3))
    for rotation, translation in zip(symmetry.rotations, symmetry.translations, strict=True):
        offsets = (sites @ rotation.T + translation)[:, None] - sites
        images = abs(offsets - offsets.round()).sum(axis=2).argmin(axis=1)
        turned = probes @ np.linalg.solve(cell, rotation.T @ cell)
        # Wigner's matrices of the real harmonics, from their values in enough directions.
        wigner = [
            real_harmonics(n, probes) @ np.linalg.pinv(real_harmonics(n, turned))
            for n in range(len(LETTERS))
        ]
        for symbol, own in structure.species.items():
            matrix = block_diag(*(wigner[n] for n in momenta[symbol]))
            here, there = (firsts[x, None] + np.arange(len(matrix)) for x in (own, images[own]))
            total[..., there] += abs(amplitudes[..., here] @ matrix) ** 2
    return total / len(symmetry)

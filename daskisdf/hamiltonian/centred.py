"""Radial functions times spherical harmonics on every atom, as arrays in the row layout."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.basis.atomic import centred_on
from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.pseudo.harmonics import real_harmonics
from daskisdf.structure import Structure

_STEP = 1e-5  # of k+G in a central difference, in 1/bohr


@dataclass(frozen=True, eq=False)
class Shell:
    """The functions `mixing @ radial(q)`, each times the 2l + 1 harmonics."""

    momentum: int
    radial: Callable[[np.ndarray], np.ndarray]
    mixing: np.ndarray

    @property
    def size(self) -> int:
        return len(self.mixing) * (2 * self.momentum + 1)


# Each element's shells, and the fractional positions of its atoms.
Species = Sequence[tuple[Sequence[Shell], np.ndarray]]


def owners(structure: Structure, shells: Mapping[str, Sequence[Shell]]) -> np.ndarray:
    """The atom of each function. They run over elements, atoms, shells, radial parts and m."""
    return np.concatenate(
        [
            atoms.repeat(sum(shell.size for shell in shells[symbol]))
            for symbol, atoms in structure.species.items()
        ]
    )


def on_atoms(
    label: str,
    basis: OrbitalBasis,
    structure: Structure,
    shells: Mapping[str, Sequence[Shell]],
    single: bool,
) -> da.Array:
    """The functions of each element's `shells` on its atoms, in the order of `owners`."""
    count, species = len(owners(structure, shells)), by_species(structure, shells)
    return basis.functions(label, _block, count, single, species, single)


def by_species(structure: Structure, shells: Mapping[str, Sequence[Shell]]) -> Species:
    fractional = structure.fractional
    return tuple(
        (tuple(shells[symbol]), fractional[atoms])
        for symbol, atoms in structure.species.items()
        if shells[symbol]
    )


def strain_derivative(
    pw: PlaneWaves, span: slice, species: Species, partners: np.ndarray
) -> np.ndarray:
    """The 3 x 3 derivative of Re sum_p <p|partner_p> by the strain, but for 1 / sqrt(volume)."""
    waves, total, start = pw.waves(span), np.zeros((3, 3)), 0
    vectors, scale = pw.vectors[waves], pw.scale[waves] / np.sqrt(pw.volume)
    shifted = vectors + _STEP * np.array([np.eye(3), -np.eye(3)])[:, :, None]
    partners = pw.as_complex(partners)
    for shells, fractional in species:
        forms = np.concatenate([_forms(shell, shifted.reshape(-1, 3)) for shell in shells])
        above, below = forms.reshape(len(forms), 2, 3, -1).swapaxes(0, 1)
        phases = pw.as_complex(centred_on(pw, span, scale[None].astype(partners.dtype), fractional))
        own = partners[start : (start := start + len(fractional) * len(forms))]
        summed = np.einsum("ag,afg->fg", phases.conj(), own.reshape(len(phases), len(forms), -1))
        total -= np.einsum("fxg,fg->xg", (above - below).conj(), summed).real @ vectors
    return total / (2 * _STEP)


def _block(pw: PlaneWaves, span: slice, species: Species, single: bool) -> np.ndarray:
    waves = pw.waves(span)
    scale = pw.scale[waves] / np.sqrt(pw.volume)
    pieces = []
    for shells, fractional in species:
        forms = np.concatenate([_forms(shell, pw.vectors[waves]) for shell in shells]) * scale
        forms = forms.astype(np.complex64 if single else complex)
        pieces.append(centred_on(pw, span, forms, fractional))
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _forms(shell: Shell, vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1)
    radial = shell.mixing @ np.atleast_2d(shell.radial(lengths))
    angular = (-1j) ** shell.momentum * real_harmonics(shell.momentum, vectors)
    if shell.momentum:
        # Exactly zero, or a real function would gain an imaginary part at G = 0.
        angular[:, lengths == 0] = 0
    return (radial[:, None] * angular).reshape(shell.size, -1)

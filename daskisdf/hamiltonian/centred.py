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


@dataclass(frozen=True, eq=False)
class Shell:
    """The functions `mixing @ radial(q)`, each times the 2l + 1 harmonics."""

    momentum: int
    radial: Callable[[np.ndarray], np.ndarray]
    mixing: np.ndarray

    @property
    def size(self) -> int:
        return len(self.mixing) * (2 * self.momentum + 1)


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
    fractional = structure.fractional
    species = tuple(
        (tuple(shells[symbol]), fractional[atoms])
        for symbol, atoms in structure.species.items()
        if shells[symbol]
    )
    return basis.functions(label, _block, len(owners(structure, shells)), single, species, single)


def _block(
    pw: PlaneWaves, span: slice, species: Sequence[tuple[Sequence[Shell], np.ndarray]], single: bool
) -> np.ndarray:
    waves = pw.waves(span)
    scale = pw.scale[waves] / np.sqrt(pw.volume)
    pieces = []
    for shells, fractional in species:
        forms = np.concatenate([_forms(shell, pw, waves) for shell in shells]) * scale
        forms = forms.astype(np.complex64 if single else complex)
        pieces.append(centred_on(pw, span, forms, fractional))
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _forms(shell: Shell, pw: PlaneWaves, waves: slice) -> np.ndarray:
    radial = shell.mixing @ np.atleast_2d(shell.radial(pw.lengths[waves]))
    angular = (-1j) ** shell.momentum * real_harmonics(shell.momentum, pw.vectors[waves])
    if shell.momentum:
        # Exactly zero, or a real function would gain an imaginary part at G = 0.
        angular[:, pw.lengths[waves] == 0] = 0
    return (radial[:, None] * angular).reshape(shell.size, -1)

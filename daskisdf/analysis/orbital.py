"""One orbital, chosen by its band, spin and k-point, on the grid of the density."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from daskisdf.errors import InputError

if TYPE_CHECKING:
    from daskisdf.basis.kpoints import KPoints
    from daskisdf.basis.wavefunctions import Wavefunctions

_SPINS = ("up", "down")
_ON_MESH = 1e-3  # so that 0.333 is a third
_DEGENERATE = 2e-5  # Ha; an SCF at the default tolerance splits a level by less


@dataclass(frozen=True)
class OrbitalChoice:
    """A band's number from 1 or "homo", "lumo+1"; "up" or "down"; a fractional k-point."""

    band: int | str | None = None
    spin: str | None = None
    kpoint: str | Sequence[float] | None = None


@dataclass(frozen=True, eq=False)
class Orbital:
    """`values` are its periodic part, of mean square 1. The eigenvalue is in Ha."""

    values: np.ndarray
    name: str
    at_gamma: bool
    eigenvalue: float
    occupation: float
    notes: tuple[str, ...]


def orbital_on_grid(psi: "Wavefunctions", choice: OrbitalChoice) -> Orbital:
    """The HOMO and LUMO are sought over the spins and k-points that `choice` leaves open."""
    from daskisdf.basis.symmetry import rotated
    from daskisdf.parallel.execution import evaluate
    from daskisdf.parallel.graph import blocks, defer

    mesh, spins = psi.basis.mesh, psi.basis.spins
    edge, offset = _band(choice.band)
    kpoint = None if choice.kpoint is None else _on_mesh(mesh, choice.kpoint)
    if not edge and kpoint is None:
        kpoint = mesh.kpoints[0]  # Gamma, unless the mesh is shifted
    images = None if kpoint is None else mesh.images(kpoint[None])
    allowed = _spins(choice.spin, spins, needed=not edge)
    candidates = [
        each
        for each in psi
        if each.spin in allowed and (images is None or each.basis.kpoint == images.sources[0])
    ]
    own, band = candidates[0], offset - 1
    if edge:
        filled = [int((x.occupations[: psi.bands] > 0.5).sum()) for x in candidates]
        sign, bands = (-1, np.subtract(filled, 1)) if edge == "homo" else (1, np.array(filled))
        # Rounded, so that of equivalent spins and k-points the first is taken.
        levels = [
            round(sign * x.eigenvalues[n], 6) if 0 <= n < psi.bands else np.inf
            for x, n in zip(candidates, bands, strict=True)
        ]
        own, band = candidates[np.argmin(levels)], int(bands[np.argmin(levels)]) + offset
        if edge == "lumo" and (bands >= psi.bands).any() and band < psi.bands:
            raise InputError(
                "One spin or k-point has no empty band, so the LUMO is not known. Give the "
                f"spin, or run again with --bands {psi.bands + 1}."
            )
    if band < 0:
        raise InputError(f"There is no band {choice.band}: it would lie below the first, 1.")
    if band >= psi.bands:
        raise InputError(
            f"The run has {psi.bands} bands, and {choice.band} needs {band + 1}. "
            f"Run it again with --bands {band + 1}."
        )
    pw, row = own.plane_waves, evaluate(defer("orbital", _row, blocks(own.coefficients), band))
    if images and kpoint is not None and not np.array_equal(kpoint, pw.kpoint):
        source, pw = pw, replace(pw, kpoint=tuple(kpoint.tolist()))
        row = rotated(row, source, pw, mesh.group.operations[images.operations[0]], images.signs[0])
    name = f"band {band + 1}" + (f", spin {_SPINS[own.spin]}" if spins == 2 else "")
    if not mesh.is_gamma:
        name += f", k = ({', '.join(f'{k:z.4f}' for k in pw.kpoint)})"
    level = np.flatnonzero(abs(own.eigenvalues - own.eigenvalues[band]) < _DEGENERATE) + 1
    note = f"Bands {level[0]} to {level[-1]} are degenerate: this is an arbitrary mix of them."
    return Orbital(
        pw.to_grid(row / np.linalg.norm(row)).reshape(pw.shape),
        name,
        not any(pw.kpoint),
        float(own.eigenvalues[band]),
        float(own.occupations[band]) * 2 / spins,
        (note,) * (len(level) > 1),
    )


def _row(pieces: list[np.ndarray], band: int) -> np.ndarray:
    return np.hstack([each[band : band + 1] for each in pieces])


def _band(given: int | str | None) -> tuple[str, int]:
    """The edge, homo or lumo, and the bands above it; or no edge, and the band's number."""
    text = str(given).lower().replace(" ", "")
    if text.isdecimal():
        return "", int(text)
    if named := re.fullmatch(r"(homo|lumo)([-+]\d+)?", text):
        return named[1], int(named[2] or 0)
    raise InputError(
        "An orbital needs a band: its number, counted from 1, or a name such as homo, lumo or "
        "homo-1" + ("." if given is None else f"; not {given!r}.")
    )


def _spins(given: str | None, spins: int, needed: bool) -> Sequence[int]:
    if given is None:
        if needed and spins == 2:
            raise InputError("This run has spin. Give the band's: up or down.")
        return range(spins)
    if spins == 1:
        raise InputError("This run has no spin. Leave it out.")
    if str(given).lower() not in _SPINS:
        raise InputError(f"spin is up or down, not {given!r}.")
    return [_SPINS.index(given.lower())]


def _on_mesh(mesh: "KPoints", given: str | Sequence[float]) -> np.ndarray:
    try:
        words = given.replace(",", " ").split() if isinstance(given, str) else given
        kpoint = np.array([float(Fraction(str(x))) for x in words]).reshape(3)
    except (ValueError, TypeError, ArithmeticError):
        raise InputError(f"Cannot read the k-point {given!r}. Write it as 0.5,0,1/3.") from None
    nearest = mesh.whole[mesh.places(kpoint % 1)]
    if abs((kpoint - nearest + 0.5) % 1 - 0.5).max() > _ON_MESH:
        raise InputError(
            f"The k-point {given} is not on the run's mesh, and only there are orbitals stored. "
            f"The nearest is {','.join(f'{x:z.4g}' for x in nearest)}."
        )
    return nearest

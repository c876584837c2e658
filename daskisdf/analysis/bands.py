"""A band structure: its path, its gap, and its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.cell import Cell
from ase.dft.kpoints import BandPath, parse_path_string
from ase.spectrum.band_structure import BandStructure

from daskisdf.analysis.frames import Store
from daskisdf.errors import InputError
from daskisdf.io.store import read_electrons
from daskisdf.io.store.groups import read_root
from daskisdf.io.store.header import located
from daskisdf.units import BOHR

# In eV. An edge is placed off the path only if it lies further than this beyond the path's.
_SAME_ENERGY = 5e-3
_MOST_POINTS = 100_000
# The points then miss the edge of a band of free mass by less than 7 meV.
_POINTS_IN_AN_INVERSE_ANGSTROM = 12


@dataclass(frozen=True)
class Edge:
    """A band edge, in eV. `kpoint` is fractional, and `place` says in words where that is."""

    energy: float
    spin: int
    kpoint: tuple[float, ...]
    place: str


@dataclass(frozen=True)
class Gap:
    """A band gap, in eV. `smallest_direct` is within one spin, at one point of the path."""

    valence: Edge
    conduction: Edge
    smallest_direct: float

    @property
    def size(self) -> float:
        return self.conduction.energy - self.valence.energy

    @property
    def is_direct(self) -> bool:
        return self.smallest_direct < self.size + _SAME_ENERGY


@dataclass(frozen=True, eq=False)
class Bands:
    """A band structure in eV on the SCF's scale, by spin, point and band. A metal has no `gap`."""

    path: BandPath
    energies: np.ndarray
    fermi_level: float
    gap: Gap | None
    functional: str
    status: str = "finished"  # of the run

    @property
    def reference(self) -> float:
        """The top of the valence bands, or else the Fermi level."""
        return self.gap.valence.energy if self.gap else self.fermi_level

    def to_ase(self) -> BandStructure:
        return BandStructure(self.path, self.energies, self.reference)


def stored_path(
    store: Store,
    path: str | BandPath | None = None,
    points: int | None = None,
    special: Mapping[str, Sequence[float]] | None = None,
) -> BandPath:
    """The path in the cell of a run's last electrons. The usual one of a slab is in its plane."""
    cell = Cell(read_electrons(store).cell * BOHR)
    boundary = read_root(located(store)).attributes["settings"].get("boundary")
    if boundary == "isolated":
        raise InputError("An isolated molecule has no bands. Its levels are in the report.")
    if not isinstance(path, BandPath):
        path = path_through(cell, path, points, special or {}, slab=boundary == "slab")
    elif not np.allclose(path.cell, cell, atol=1e-4):
        raise InputError("The path belongs to another cell than the run's. Make it from that one.")
    if boundary == "slab" and abs(path.kpts[:, 2]).max() > 1e-9:
        raise InputError("A slab has bands only in its plane. Keep the third coordinate of k zero.")
    return path


def path_through(
    cell: Cell,
    labels: str | None,
    points: int | None,
    special: Mapping[str, Sequence[float]],
    slab: bool = False,
) -> BandPath:
    """ASE's path for the lattice, or that of the `labels`; `special` names further points."""
    standard = cell.bandpath(npoints=0, pbc=[True, True, not slab])
    known = standard.special_points | {name: np.array(k, float) for name, k in special.items()}
    for name, kpoint in special.items():
        if parse_path_string(name) != [[name]] or not name[:1].isupper():
            raise InputError(
                f"{name!r} cannot name a point. Begin with one capital, as in A or X1."
            )
        if np.shape(kpoint) != (3,) or not np.isfinite(kpoint).all():
            raise InputError(f"The point {name} needs three fractional coordinates.")
    if labels is None and special:
        raise InputError(f"Give the path that leads through {', '.join(special)} too.")
    labels = standard.path if labels is None else "".join(labels.replace("-", " ").split())
    labels = labels.replace("Gamma", "G").replace("\N{GREEK CAPITAL LETTER GAMMA}", "G")
    stretches = parse_path_string(labels.replace("|", ","))
    names = [name for stretch in stretches for name in stretch]
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"The path {labels!r} has the unknown point {unknown[0]!r}. This lattice has "
            f"{', '.join(sorted(known))}, and its usual path is {standard.path}."
        )
    for stretch in stretches:
        if len(stretch) < 2 or not np.diff([known[x] for x in stretch], axis=0).any(axis=1).all():
            raise InputError(f"In the path {labels!r}, every stretch must lead to another point.")
    if points is not None and not len(names) <= points <= _MOST_POINTS:
        raise InputError(
            f"This path needs from {len(names)} to {_MOST_POINTS} points, not {points}."
        )
    density = _POINTS_IN_AN_INVERSE_ANGSTROM if points is None else None
    labels = ",".join(map("".join, stretches))
    return cell.bandpath(labels, points, density=density, special_points=known)


def filled_bands(occupations: np.ndarray, weights: np.ndarray) -> list[int] | None:
    """How many bands of each spin are full, if whole bands hold all the electrons."""
    filling = occupations * len(occupations) / 2
    counts = (filling > 0.5).sum(axis=2)
    whole = abs(counts[:, 0].sum() - filling.sum(axis=(0, 2)) @ weights) < 1e-3
    return counts[:, 0].tolist() if whole and (counts == counts[:, :1]).all() else None


def find_gap(
    path: BandPath, energies: np.ndarray, filled: list[int], mesh: np.ndarray, on_mesh: np.ndarray
) -> Gap | None:
    """The gap above the `filled` bands, over the path and the SCF's eigenvalues `on_mesh`."""

    def edge(offset: int, sign: int) -> Edge:
        found = []
        for kpoints, eigenvalues, handicap in (
            (path.kpts, energies, 0),
            (mesh, on_mesh, _SAME_ENERGY),
        ):
            for spin, band in enumerate(np.add(filled, offset)):
                if 0 <= band < eigenvalues.shape[2]:
                    # Rounded, so that of equivalent points the first is taken.
                    index = int(np.argmax((sign * eigenvalues[spin, :, band]).round(4)))
                    place = "on the mesh, off the path" if handicap else _place(path, index)
                    energy, kpoint = float(eigenvalues[spin, index, band]), kpoints[index].tolist()
                    found.append(
                        (sign * energy - handicap, Edge(energy, spin, tuple(kpoint), place))
                    )
        return max(found, key=lambda each: each[0])[1]

    valence, conduction = edge(-1, 1), edge(0, -1)
    if conduction.energy < valence.energy + _SAME_ENERGY:
        return None
    direct = [np.min(e[:, n] - e[:, n - 1]) for e, n in zip(energies, filled, strict=True) if n]
    return Gap(valence, conduction, float(min(direct)))


def write_table(bands: Bands, out: Path) -> None:
    spins = [""] if len(bands.energies) == 1 else ["_up", "_down"]
    numbers = range(1, bands.energies.shape[2] + 1)
    names = ["distance_per_A", "k1", "k2", "k3"] + [
        f"band{n}{s}_eV" for s in spins for n in numbers
    ]
    table = np.column_stack(
        [bands.path.get_linear_kpoint_axis()[0], bands.path.kpts, *bands.energies]
    )
    np.savetxt(out, table, "%.6f", ",", header=",".join(names), comments="")


def _place(path: BandPath, index: int) -> str:
    distances, ticks, labels = path.get_linear_kpoint_axis()
    for label in labels:
        if label in path.special_points and np.allclose(
            path.special_points[label], path.kpts[index]
        ):
            return f"at {label}"
    # A user's own BandPath may name no points, and then has no distances either.
    after = int(np.searchsorted(ticks, distances[index])) if index < len(distances) else 0
    if not 0 < after < len(ticks):
        return f"at point {index + 1} of the path"
    share = (distances[index] - ticks[after - 1]) / (ticks[after] - ticks[after - 1])
    return f"{share:.2f} of the way from {labels[after - 1]} to {labels[after]}"

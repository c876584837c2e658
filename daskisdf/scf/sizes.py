"""What a calculation is made of and how large it is, checked before anything is computed."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskisdf.basis.boundary import allowed, require_vacuum
from daskisdf.basis.grid import Shape, fast_grid, smallest_grid, sphere_reach
from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.symmetry import Symmetry, space_group
from daskisdf.errors import InputError
from daskisdf.exchange.selection import cheaper_method
from daskisdf.functionals import functional_for
from daskisdf.hamiltonian.terms.dispersion import check_d2
from daskisdf.parallel.workers import total_memory, using_threads
from daskisdf.pseudo import Pseudopotential, PseudoSource, find_sources, parse
from daskisdf.scf.memory import Counts, peak_memory
from daskisdf.scf.occupations import OccupationScheme
from daskisdf.settings import Settings
from daskisdf.structure import Structure

MOST_GRID_POINTS = 2**30
_WHOLE = 1e-8
# The ACE operator does not act outside the bands, so the highest converge very slowly.
_BUFFER_BANDS = 4
# With fewer coefficients at a k-point, calls cost more than arithmetic.
_LARGE = 150_000
# With more atoms, the space group is sought only if it may be of use.
_SLOW_SEARCH = 250
# The minimizer keeps so many past steps, or fewer if they would have more coefficients than this.
_PAST_STEPS, _PAST_COEFFICIENTS = 3, 1e8


@dataclass(frozen=True)
class Sizes:
    """The sizes of a calculation, and its method of exchange as the setting names it.

    `kpoints` counts the irreducible ones of `mesh`, and `plane_waves` both G and -G.
    The minimizer keeps `past_steps`, and is not used if that is 0. Where the eigensolver takes over
    from it, the memory is `eigensolver_bytes`.
    """

    functional: str
    electrons: float
    bands: int
    buffer_bands: int
    spins: int
    kpoints: int
    plane_waves: int
    grid: Shape
    real_orbitals: bool
    pseudopotentials: Mapping[str, str]
    memory_bytes: int
    eigensolver_bytes: int
    scheme: OccupationScheme
    exchange: str
    past_steps: int
    large: bool
    mesh: KPoints
    space_group: int | None


def plan(
    structure: Structure,
    settings: Settings,
    sources: Mapping[str, PseudoSource] | None = None,
    mesh: KPoints | None = None,
) -> Sizes:
    """`mesh` is by default that of the settings, with the symmetry of `structure`."""
    functional = functional_for(settings)
    sources = sources or find_sources(structure.species, settings)
    pseudos = {symbol: parse(symbol, sources[symbol]) for symbol in structure.species}
    if settings.dispersion == "D2":
        check_d2(structure.species)
    require_vacuum(structure, settings.open_axes)
    number, found = mesh_of(structure, settings)
    mesh = mesh or found
    if settings.orbitals == "real" and not mesh.is_gamma:
        raise InputError('Orbitals are real only at the Gamma point. Use orbitals = "auto".')
    real = mesh.is_gamma and settings.orbitals != "complex"
    grid = grid_of(structure, settings)
    spins = 2 if settings.magnetization is not None or structure.moments.any() else 1
    scheme = _scheme(structure, settings, pseudos, spins)
    fullest = max(scheme.electrons) / (1 if len(scheme.electrons) == 2 else 2)
    bands = _bands(
        settings, fullest, abs(structure.moments.sum()) / 2 * (len(scheme.electrons) == 1)
    )
    waves = round(structure.volume * (2 * settings.ecut) ** 1.5 / (6 * math.pi**2))
    emptiest = min(scheme.electrons) / (1 if len(scheme.electrons) == 2 else 2)
    buffer = _BUFFER_BANDS if functional.is_hybrid and bands > emptiest + _WHOLE else 0
    if waves < 2 * (bands + buffer):
        raise InputError(
            f"The cutoff gives about {waves} plane waves, too few for {bands} bands. "
            "Raise ecut, or lower bands."
        )
    large, past_steps = bands >= 16 and bands * waves >= _LARGE, 0
    usual_mixing = settings.mixing == "auto" and "mixing_beta" not in settings.model_dump(
        exclude_defaults=True
    )
    if large and usual_mixing and bands <= emptiest + _WHOLE:
        coefficients = bands * waves * len(mesh.kpoints) * spins
        past_steps = int(np.clip(_PAST_COEFFICIENTS / coefficients, 1, _PAST_STEPS))
    occupied = min(bands, _smeared_bands(fullest)) if settings.smearing else math.ceil(fullest)
    counts = Counts(bands + buffer, occupied, mesh, spins, real, waves, math.prod(grid))
    with using_threads(settings.threads):
        (method, past_steps), memory = _algorithms(settings, structure, pseudos, counts, past_steps)
        by_eigensolver = peak_memory(settings, structure, pseudos, counts, method, 0)
    return Sizes(
        functional=functional.definition,
        electrons=sum(scheme.electrons),
        bands=bands,
        buffer_bands=buffer,
        spins=spins,
        kpoints=len(mesh.kpoints),
        plane_waves=waves,
        grid=grid,
        real_orbitals=real,
        pseudopotentials={symbol: sources[symbol].name for symbol in pseudos},
        memory_bytes=memory,
        eigensolver_bytes=by_eigensolver,
        scheme=scheme,
        exchange=method,
        large=large,
        past_steps=past_steps,
        mesh=mesh,
        space_group=number,
    )


def mesh_of(
    structure: Structure, settings: Settings, unstrained: np.ndarray | None = None
) -> tuple[int | None, KPoints]:
    """The number of the space group, and the k-points with as much of it as they use.

    The plane waves of an `unstrained` cell have no more symmetry than its lattice.
    """
    mesh = (settings.kpts, settings.kpts_shift)
    if len(structure) > _SLOW_SEARCH and (KPoints(*mesh).is_gamma or not settings.symmetry):
        return None, KPoints(*mesh)
    number, crystal = space_group(structure)
    if not settings.symmetry:
        return number, KPoints(*mesh)
    if unstrained is not None and not np.array_equal(unstrained, structure.cell):
        crystal = crystal.keeping(unstrained)
    crystal, hybrid = allowed(crystal, settings.open_axes), functional_for(settings).is_hybrid
    return number, KPoints.reduced(*mesh, (hybrid and settings.qpts) or settings.kpts, crystal)


def saved_mesh(settings: Settings, saved: Mapping[str, Any]) -> KPoints:
    """The k-points of the orbitals in a checkpoint."""
    symmetry = Symmetry()
    if "symmetry_rotations" in saved:
        symmetry = Symmetry.of(saved["symmetry_rotations"], saved["symmetry_translations"])
    return KPoints(settings.kpts, settings.kpts_shift, symmetry)


def default_tolerance(atoms: int) -> float:
    """In Ha per atom. Forces converge as its root, and in a small cell few share the error."""
    return float(np.clip(2e-10 * atoms, 2e-9, 5e-9))


def require_memory(sizes: Sizes) -> None:
    remedy = "Lower ecut, bands or kpts, use a smaller cell, or give it more workers."
    _require_bytes(sizes.memory_bytes, "This run", remedy)


def require_eigensolver_memory(sizes: Sizes, cause: str) -> None:
    """Before the eigensolver takes over from the minimizer, because of a `cause`."""
    subject = f"{cause}, so the eigensolver must take over. It"
    remedy = "Give it more memory or workers, or lower ecut."
    _require_bytes(sizes.eigensolver_bytes, subject, remedy)


def _require_bytes(needed: int, subject: str, remedy: str) -> None:
    available = total_memory()
    if needed > available:
        raise InputError(
            f"{subject} needs about {needed / 1e9:.1f} GB of memory, and has "
            f"{available / 1e9:.1f} GB. {remedy}"
        )


def _algorithms(
    settings: Settings,
    structure: Structure,
    pseudos: Mapping[str, Pseudopotential],
    counts: Counts,
    past_steps: int,
) -> tuple[tuple[str, int], int]:
    """The fastest method of exchange and number of past steps that fit in memory, and the bytes."""
    methods = [settings.exchange]
    if settings.exchange == "auto":
        sizes = (counts.bands, counts.occupied, counts.real)
        methods = [cheaper_method(*sizes, settings.rank, counts.mesh, settings.qpts), "exact"]
    choices = itertools.product(methods, (past_steps, min(past_steps, 1)))
    needs = [(each, peak_memory(settings, structure, pseudos, counts, *each)) for each in choices]
    return min(needs, key=lambda need: max(need[1], total_memory()))


def grid_of(structure: Structure, settings: Settings) -> Shape:
    """The FFT grid of the density."""
    cutoff = settings.ecut_density
    needed = float(np.prod(2 * sphere_reach(structure.cell, cutoff)))
    points = max(needed, math.prod(settings.grid or ()))
    if points > MOST_GRID_POINTS:
        raise InputError(
            f"The grid would have {points:.3g} points, and the limit is {MOST_GRID_POINTS:.3g}. "
            "Check the units of the cutoff and of the cell."
        )
    if settings.grid is None:
        return fast_grid(structure.cell, cutoff)
    least = smallest_grid(structure.cell, cutoff)
    if np.less(settings.grid, least).any():
        raise InputError(
            f"The grid {settings.grid} is too small for the cutoff: the density needs at least "
            f"{least}. Enlarge the grid, leave it out, or lower ecut."
        )
    return settings.grid


def _scheme(
    structure: Structure, settings: Settings, pseudos: Mapping[str, Pseudopotential], spins: int
) -> OccupationScheme:
    valence = sum(pseudos[symbol].valence for symbol in structure.symbols)
    total = valence - settings.charge
    if total <= _WHOLE:
        raise InputError(
            f"A charge of {settings.charge:g} leaves none of the {valence:g} valence electrons. "
            "Lower the charge."
        )
    magnetization, origin = settings.magnetization, "magnetization"
    if magnetization is None and spins == 2 and not settings.smearing:
        magnetization, origin = structure.moments.sum(), "sum of the initial moments"
        magnetization = float(np.round(magnetization, 2))
    if magnetization is None:
        counts: tuple[float, ...] = (total,)
        if not settings.smearing and not _is_whole(total / 2):
            fault = "odd" if _is_whole(total) else "not whole"
            raise InputError(
                f"The number of electrons, {total:g}, is {fault}, so it cannot fill bands in "
                "pairs. Turn spin on with magnetization (1 for a doublet), or set smearing and "
                "smearing_width."
            )
    else:
        counts = ((total + magnetization) / 2, (total - magnetization) / 2)
        if min(counts) < -_WHOLE:
            raise InputError(
                f"The {origin}, {magnetization:g}, is more than the {total:g} electrons. Lower it."
            )
        if not settings.smearing and not all(map(_is_whole, counts)):
            raise InputError(
                f"The {origin}, {magnetization:g}, splits {total:g} electrons into {counts[0]:g} "
                f"up and {counts[1]:g} down. Set a magnetization that gives whole numbers, or set "
                "smearing and smearing_width."
            )
        counts = tuple(count if count > _WHOLE else 0.0 for count in counts)
    return OccupationScheme(counts, settings.smearing, settings.smearing_width or 0.0)


def _bands(settings: Settings, filled: float, free_moment: float) -> int:
    least = math.floor(filled + _WHOLE) + 1 if settings.smearing else round(filled)
    if settings.bands is None:
        return _smeared_bands(filled + free_moment) if settings.smearing else least
    if settings.bands < least:
        raise InputError(
            f"bands = {settings.bands} is too few: the electrons fill {filled:g}"
            f"{', and smearing needs empty ones above' if settings.smearing else ''}. "
            f"Set bands to {least} or more, or leave it out."
        )
    return settings.bands


def _smeared_bands(filled: float) -> int:
    return math.ceil(max(1.25 * filled, filled + 6))


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < _WHOLE

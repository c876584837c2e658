"""The settings of a pw.x input that its symmetry bears on: the meshes and the FFT grid."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from daskisdf.basis.grid import fast_grid, sphere_reach
from daskisdf.basis.kpoints import keep_mesh
from daskisdf.functionals import functional_for
from daskisdf.io.espresso.kpoints import Sampling
from daskisdf.io.espresso.q_mesh import is_single_point, read_q_mesh
from daskisdf.io.espresso.symmetry import (
    IDENTITY,
    NO_SYMMETRY,
    Symmetry,
    Usage,
    find_symmetry,
    lattice_rotations,
    our_rotations,
    same_copies,
)
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.settings import Settings
from daskisdf.units import BOHR

_LARGEST_REACH = 500  # a grid beyond this is refused for its size anyway


def read_meshes(
    found: PwInput,
    atoms: Atoms,
    sampling: Sampling,
    usage: Usage,
    overrides: Mapping[str, Any],
    notes: list[str],
    *,
    hybrid: bool,
    dynamics: bool,
) -> dict[str, Any]:
    """The settings `kpts`, `kpts_shift`, `qpts` and `symmetry`."""
    mesh, shift, q_mesh = sampling.mesh, sampling.shift, [1, 1, 1]
    values: dict[str, Any] = {"kpts": mesh, "kpts_shift": shift}
    if hybrid and "kpts" in overrides and "qpts" not in overrides:
        if any(found.integer(f"nqx{axis}", 0) for axis in (1, 2, 3)):
            notes.append("With kpts given, the file's nqx are left out; --qpts sets the q-mesh.")
    elif hybrid and "qpts" not in overrides:
        q_mesh = read_q_mesh(found, sampling, usage, notes)
        values |= {"qpts": q_mesh} if q_mesh != mesh else {}

    is_off = found.flag("nosym", False) or found.flag("nosym_evc", False)
    ours = IDENTITY
    if not (dynamics or same_copies(usage.lattice, IDENTITY, mesh, shift)):
        # With nosym_evc pw.x still adds the copies, and here only symmetry stands for them.
        ours = our_rotations(atoms, mesh, shift, q_mesh)
        is_off = is_off and not same_copies(usage.lattice, ours, mesh, shift)
    if is_off:
        values["symmetry"], ours = False, IDENTITY
    if not overrides.keys() & {"kpts", "kpts_shift", "qpts", "symmetry"}:
        notes += _differences(usage, ours, mesh, shift, q_mesh)
    return values


def symmetry_keywords(
    atoms: Atoms, settings: Settings, dynamics: bool, notes: list[str]
) -> dict[str, Any]:
    """The keywords with which pw.x samples as a run with these settings did, as far as it can."""
    mesh, shift = list(settings.kpts), list(settings.kpts_shift)
    q_mesh = list(settings.qpts or mesh) if functional_for(settings).is_hybrid else [1, 1, 1]
    sampling, plain = Sampling(mesh, shift), Usage(IDENTITY, NO_SYMMETRY, NO_SYMMETRY)
    has_q_mesh = q_mesh != [1, 1, 1]
    off = {"nosym": True, "noinv": (has_q_mesh and is_single_point(sampling, plain)) or None}
    if dynamics or not settings.symmetry or sum(mesh + shift) == 3:
        return off

    # pw.x would enlarge the grid for screws and glides.
    cutoff, symmetry = settings.ecut_density, find_symmetry(atoms)
    grid = settings.grid or fast_grid(atoms.cell.array / BOHR, cutoff)
    if symmorphic := bool((grid % symmetry.grid_factors).any()):
        symmetry = find_symmetry(atoms, symmorphic=True)
    usage = Usage(lattice_rotations(atoms.cell.array), symmetry, symmetry)
    ours = our_rotations(atoms, mesh, shift, q_mesh)
    problems = _differences(usage, ours, mesh, shift, q_mesh)
    if has_q_mesh and is_single_point(sampling, usage):
        problems.append("With one irreducible k-point, pw.x takes a q-mesh of 1 x 1 x 1.")
    if problems and same_copies(IDENTITY, ours, mesh, shift):
        return off
    notes += problems
    return {"force_symmorphic": symmorphic or None}


def _differences(
    usage: Usage, ours: np.ndarray, mesh: list[int], shift: list[int], q_mesh: list[int]
) -> list[str]:
    """Notes on how pw.x's sampling differs from one that is symmetrised with the group `ours`."""
    if not same_copies(usage.lattice, ours, mesh, shift):
        return [
            "The k-mesh lacks the symmetry of the lattice, and pw.x adds rotated copies of it that "
            "daskisdf does not. The energies agree once the mesh is converged, or with nosym = "
            ".true. in both."
        ]
    if not keep_mesh(usage.crystal.rotations, q_mesh).all():
        return [
            "The q-mesh lacks the symmetry of the crystal. pw.x imposes that all the same, and "
            "daskisdf does not. The energies agree once the q-mesh is converged, or with nosym = "
            ".true. in both."
        ]
    return []


def symmetric_grid(atoms: Atoms, symmetry: Symmetry, density_cutoff: float) -> dict[str, Any]:
    """The setting `grid`, where symmetry makes pw.x take more points than the cutoff needs."""
    cell, factors = atoms.cell.array / BOHR, symmetry.grid_factors
    if factors.max() == 1 or sphere_reach(cell, density_cutoff).max() > _LARGEST_REACH:
        return {}
    plain = fast_grid(cell, density_cutoff)
    grid = [
        next(n for n in itertools.count(side) if n % factor == 0 and 30**12 % n == 0)
        for side, factor in zip(plain, factors, strict=True)
    ]
    return {"grid": grid} if grid != list(plain) else {}

"""The structures. The paper gives no coordinates, so these are built here, from seeds."""

import itertools

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.spacegroup import crystal
from scipy.spatial.transform import Rotation

_WATER_VOLUME = 29.9  # cubic angstrom for each molecule: 1 g/cm^3
_MOLECULE = np.array([[0, 0, 0], [0.79, 0.61, 0], [-0.79, 0.61, 0]])
_CHARGES = np.array([-0.82, 0.41, 0.41])
_REACH = 6.0


def silicon(*repeats: int, lattice: float = 5.43) -> Atoms:
    return bulk("Si", a=lattice, cubic=True).repeat(repeats)


def alloy(*repeats: int) -> Atoms:
    """Face-centred aluminium with silicon on 12% of the sites, and every atom displaced."""
    atoms, rng = bulk("Al", a=4.05, cubic=True).repeat(repeats), np.random.default_rng(0)
    atoms.symbols[rng.choice(len(atoms), max(1, round(0.12 * len(atoms))), replace=False)] = "Si"
    atoms.positions += rng.normal(0, 0.15, (len(atoms), 3))
    return atoms


def metal_settings(atoms: Atoms) -> dict[str, str | int]:
    """The alloy's smearing, and bands up to where it leaves them empty."""
    filled = (3 * len(atoms) + atoms.symbols.count("Si")) / 2
    return {
        "smearing": "fermi-dirac",
        "smearing_width": "0.01 Ha",
        "bands": round(1.3 * filled + 9),
    }


def quartz(*repeats: int) -> Atoms:
    """Alpha quartz, with its lattice and sites at room temperature."""
    sites = [(0.4697, 0, 2 / 3), (0.4135, 0.2669, 0.7858)]
    cell = crystal(["Si", "O"], sites, spacegroup=154, cellpar=[4.916, 4.916, 5.405, 90, 90, 120])
    return Atoms(cell.numbers, cell.positions, cell=cell.cell, pbc=True).repeat(repeats)


def ammonia_borane(distance: float, box: tuple[float, float, float]) -> Atoms:
    """Staggered BH3NH3 along z, with rigid ends."""
    positions = [(0, 0, -distance / 2), (0, 0, distance / 2)]
    for bond, tilt, side in (1.21, 15, -1), (1.02, 21, 1):
        radius, height = bond * np.cos(np.radians(tilt)), bond * np.sin(np.radians(tilt))
        positions += [
            side * np.array([radius * np.cos(turn), radius * np.sin(turn), distance / 2 + height])
            for turn in np.radians([0, 120, 240])
        ]
    return Atoms("BNH6", np.array(positions) + np.array(box) / 2, cell=box, pbc=True)


def water(molecules: int, steps: int = 6000) -> Atoms:
    """A liquid at 1 g/cm^3: a classical model, cooled from 900 to 295 K in `steps` of 0.5 fs."""
    rng, edge = np.random.default_rng(0), (molecules * _WATER_VOLUME) ** (1 / 3)
    side = int(np.ceil(molecules ** (1 / 3) - 1e-9))
    sites = rng.permutation(np.indices((side,) * 3).reshape(3, -1).T)[:molecules] * edge / side
    turns = Rotation.random(molecules, rng).as_matrix()
    atoms = Atoms("OHH" * molecules, cell=[edge] * 3, pbc=True)
    positions = (sites[:, None] + _MOLECULE @ turns).reshape(-1, 3)
    velocities, masses = np.zeros_like(positions), atoms.get_masses()[:, None]
    step, kept = 0.5 * units.fs, 0.99
    for temperature in np.maximum(np.linspace(900, 0, steps), 295):
        noise = np.sqrt((1 - kept**2) * units.kB * temperature / masses)
        velocities = kept * velocities + noise * rng.standard_normal(positions.shape)
        velocities += step * _water_forces(positions, edge) / masses
        positions += step * velocities
    atoms.positions = positions
    return atoms


def _water_forces(positions: np.ndarray, edge: float) -> np.ndarray:
    """Springs within molecules; between them SPC's charges, force-shifted, and its O-O term."""
    kinds, owners = np.arange(len(positions)) % 3, np.arange(len(positions)) // 3
    images = (0,) if edge > 2 * _REACH else (0, -1, 1)
    shifts = edge * np.array(list(itertools.product(images, repeat=3)))
    apart = positions[:, None] - positions
    apart = apart - edge * np.rint(apart / edge) + shifts[:, None, None]
    r = np.maximum(np.sqrt(np.einsum("sijx,sijx->sij", apart, apart)), 1e-3)
    charges = units.Hartree * units.Bohr * np.outer(_CHARGES[kinds], _CHARGES[kinds])
    repulsion = charges * np.maximum(1 / r**2 - 1 / _REACH**2, 0)
    oxygens = np.s_[:, ::3, ::3]
    sixth = (3.166 / r[oxygens]) ** 6
    repulsion[oxygens] += 24 * 0.00674 * (2 * sixth**2 - sixth) / r[oxygens]
    rest = np.linalg.norm(_MOLECULE[kinds][:, None] - _MOLECULE[kinds], axis=-1)
    springs = np.where(np.outer(kinds, kinds) == 0, 45, 12) * (rest - r[0])
    repulsion[0] = np.where(owners[:, None] == owners, springs, repulsion[0])
    return np.einsum("sij,sijx->ix", repulsion / r, apart)

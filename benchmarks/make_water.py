"""Make the boxes of liquid water in data/: Monte Carlo of rigid SPC/E molecules at 1 g/cm^3.

python -m benchmarks.make_water
"""

import numpy as np
from ase import Atoms, units
from scipy.spatial.transform import Rotation
from scipy.special import erfc

from benchmarks.cases import DATA

_VOLUME = 29.915
_CHARGES = np.array([-0.8476, 0.4238, 0.4238])
_SIGMA, _EPSILON = 3.166, 0.6502 * units.kJ / units.mol
_BOND, _HALF_ANGLE = 0.975, np.radians(105 / 2)
_DAMPING = 0.25
_SWEEPS = 1200


def liquid(molecules: int, seed: int = 0) -> Atoms:
    rng, edge = np.random.default_rng(seed), np.cbrt(_VOLUME * molecules)
    x, z = _BOND * np.sin(_HALF_ANGLE), _BOND * np.cos(_HALF_ANGLE)
    shape = np.array([[0, 0, 0], [x, 0, z], [-x, 0, z]])
    sites = np.array([Rotation.random(rng=rng).apply(shape) for _ in range(molecules)])
    sites += rng.uniform(0, edge, (molecules, 1, 3))
    # The first half cools from a heat that undoes the overlaps of the random start.
    for kelvin in np.maximum(np.linspace(1500, -900, _SWEEPS), 300):
        for index, old in enumerate(sites):
            turned = Rotation.from_rotvec(rng.normal(0, 0.2, 3)).apply(old - old[0])
            new = turned + old[0] + rng.normal(0, 0.12, 3)
            others = np.delete(sites, index, axis=0)
            change = _energy(new, others, edge) - _energy(old, others, edge)
            if change < units.kB * kelvin * rng.exponential():
                sites[index] = new
    sites -= edge * np.floor(sites[:, :1] / edge)
    return Atoms("OH2" * molecules, sites.reshape(-1, 3), cell=[edge] * 3, pbc=True)


def _energy(molecule: np.ndarray, others: np.ndarray, edge: float) -> float:
    nearest = others - edge * np.rint((others[:, :1] - molecule[0]) / edge)
    distances = np.linalg.norm(nearest[:, :, None] - molecule, axis=-1)
    coulomb = _CHARGES @ np.sum(erfc(_DAMPING * distances) / distances, axis=0) @ _CHARGES
    sixth = (_SIGMA / distances[:, 0, 0]) ** 6
    # Without a core of their own, hydrogens would fall onto the oxygens of the random start.
    core = np.sum((1.1 / distances) ** 12)
    return units.Hartree * units.Bohr * coulomb + 4 * _EPSILON * np.sum(sixth**2 - sixth) + core


if __name__ == "__main__":
    for count in (8, 32):
        liquid(count).write(DATA / f"water{count}.extxyz")

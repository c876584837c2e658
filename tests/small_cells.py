"""The smallest cells on which the engine does all of its work, in atomic units."""

import numpy as np

from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings
from daskisdf.structure import Structure

EXACT = {"exchange": "exact", "exchange_cutoff": "full"}


def structure(symbols, cell, positions):
    cell, positions = np.array(cell, dtype=float), np.array(positions, dtype=float)
    return Structure(tuple(symbols), cell, positions, np.zeros(len(positions)))


HYDROGEN = structure("HH", np.diag([6.0, 6.3, 7.0]), [(0.3, 0.2, 0.1), (0.6, 0.5, 1.5)])
# Two elements, s and p projectors, a wide gap, and no symmetry.
SULFANE = structure(
    "HSH",
    [(7.0, 0.4, 0.0), (1.1, 7.2, 0.3), (-0.8, 0.5, 7.4)],
    [(2.7, 0.6, 0.1), (0.2, 0.3, 0.4), (0.1, 2.8, 0.9)],
)


def settings(**given):
    return Settings.parse({"ecut": "4 Ha"} | given)


def solve(atoms, **given):
    return BornOppenheimer(atoms, settings(**given)).evaluate(atoms.positions)

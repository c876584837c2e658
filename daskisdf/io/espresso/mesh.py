"""The k-points of a pw.x input."""

import itertools

import numpy as np
from ase.geometry import minkowski_reduce

from daskisdf.io.espresso.syntax import PwInput
from daskisdf.io.structures.lines import whole_number

Triple = tuple[int, ...]


def read_mesh(found: PwInput) -> tuple[Triple, Triple]:
    """The mesh and its shift."""
    card = found.cards.get("K_POINTS")
    gamma = (1, 1, 1), (0, 0, 0)
    if card is None or card.option == "gamma":
        return gamma
    words = [word for row in card.rows for word in row.text.replace(",", " ").split()]
    if card.option == "automatic":
        numbers = [n for n in map(whole_number, words[:6]) if n is not None]
        if len(numbers) < 6 or min(numbers[:3]) < 1 or max(numbers[3:]) > 1:
            raise card.line.error("expected a line of three mesh sizes and three shifts, 0 or 1")
        return tuple(numbers[:3]), tuple(numbers[3:])
    if words[:1] == ["1"] and len(card.rows) > 1 and not any(card.rows[1].vector("a k-point")):
        return gamma
    raise card.line.error(
        "a list of K_POINTS is not supported; use K_POINTS automatic or gamma, or give --kpts"
    )


def has_lattice_symmetry(cell: np.ndarray, mesh: Triple, shift: Triple) -> bool:
    """Whether every rotation of the lattice maps the mesh onto itself."""
    reduced, change = map(np.array, minkowski_reduce(cell))
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
    squares = np.sum((steps @ reduced) ** 2, axis=1)
    metric = reduced @ reduced.T
    options = [steps[np.isclose(squares, square, rtol=1e-5)] for square in np.diag(metric)]
    sizes, half = np.array(mesh), np.array(shift) / 2
    points = (np.vstack([np.zeros(3), np.eye(3)]) + half) / sizes  # these span the mesh
    for rows in itertools.product(*options):
        rotation = np.array(rows)
        if np.allclose(rotation @ metric @ rotation.T, metric, atol=1e-5 * metric.max(), rtol=0):
            moved = points @ (np.linalg.inv(change) @ rotation @ change).T * sizes - half
            if not np.allclose(moved, np.round(moved), atol=1e-6):
                return False
    return True

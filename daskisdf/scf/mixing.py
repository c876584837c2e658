"""Pulay mixing of the density, with Kerker screening."""

import numpy as np

from daskisdf.basis.sphere import Sphere
from daskisdf.hamiltonian.terms.hartree import coulomb

_DEPTH = 12
_STEP = 0.9
# The model of screening: Thomas-Fermi with this wave number, in 1/bohr, which levels off at a
# dielectric constant, so that long waves still move in an insulator or across a vacuum.
_SCREENING = 0.75
_DIELECTRIC = {"metal": 50.0, "insulator": 4.0}
# The energy of a wrong magnetisation is local; pw.x weighs it as a wave of 1 bohr's length.
_SPIN_METRIC = 1 / np.pi


class DensityMixer:
    """Learns how the residual responds to the density, and keeps that when H changes."""

    def __init__(self, sphere: Sphere, spins: int, metal: bool) -> None:
        squares = 2 * sphere.kinetic
        dielectric = _DIELECTRIC["metal" if metal else "insulator"]
        kerker = (squares + _SCREENING**2 / dielectric) / (squares + _SCREENING**2)
        self._step = _STEP * np.array([kerker, np.ones_like(kerker)][:spins])
        metric = [coulomb(sphere), np.full_like(kerker, _SPIN_METRIC)][:spins]
        self._root_metric = np.sqrt(sphere.volume / 2 * np.array(metric))
        # From the spins to their sum and their difference.
        self._to_parts = np.array([[1.0, 1.0], [1.0, -1.0]])[:spins, :spins]
        self._responses: list[np.ndarray] = []
        self._moves: list[np.ndarray] = []
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def error(self, given: np.ndarray, found: np.ndarray) -> float:
        """The Hartree energy of the residual, which bounds the error of the energy."""
        return float(np.sum((self._root_metric * (self._to_parts @ (found - given))) ** 2))

    def hamiltonian_changed(self) -> None:
        self._last = None

    def mix(self, given: np.ndarray, found: np.ndarray) -> np.ndarray:
        difference = self._to_parts @ (found - given)
        residual = (self._root_metric * difference).ravel()
        proposal = self._to_parts @ given + self._step * difference
        if self._last is not None and (length := np.linalg.norm(residual - self._last[0])):
            self._responses = [*self._responses[1 - _DEPTH :], (residual - self._last[0]) / length]
            self._moves = [*self._moves[1 - _DEPTH :], (proposal - self._last[1]) / length]
        self._last = residual, proposal
        if self._responses:
            responses = np.array(self._responses)
            gram = responses @ responses.T + 1e-4 * np.eye(len(responses))
            shares = np.linalg.solve(gram, responses @ residual)
            proposal = proposal - np.tensordot(shares, self._moves, axes=1)
        filled = found.any(axis=1)
        if not filled.all():
            # An empty spin stays exactly so: its potential jumps by eV at the faintest density.
            return np.outer(filled, proposal[0])
        return np.linalg.inv(self._to_parts) @ proposal

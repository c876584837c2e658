"""Pulay mixing of the density, with Kerker screening."""

from dataclasses import dataclass

import numpy as np

from daskisdf.basis.density import Density
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.hamiltonian.terms.hartree import coulomb
from daskisdf.settings import Settings


@dataclass(frozen=True)
class MixingOptions:
    step: float
    # Screening is Thomas-Fermi's, but levels off at this dielectric constant, so that long waves
    # still move in an insulator or across a vacuum.
    dielectric: float
    depth: int = 12  # past iterations that are kept
    screening: float = 0.75  # the Thomas-Fermi wave number, in 1/bohr
    # The energy of a wrong magnetization is local; pw.x weighs it as a wave of 1 bohr's length.
    spin_metric: float = 1 / np.pi

    @classmethod
    def of(cls, settings: Settings) -> "MixingOptions":
        metal, insulator, step = 50.0, 4.0, settings.mixing_beta
        return {
            "auto": cls(step, metal if settings.smearing else insulator),
            "kerker": cls(step, metal),
            "pulay": cls(step, 1.0),
            "linear": cls(step, 1.0, depth=0),
        }[settings.mixing]


class Mixer:
    """Pulay's mixer. What it has learnt of the residual's response lasts when H changes."""

    def __init__(self, pw: PlaneWaves, spins: int, options: MixingOptions) -> None:
        squares, screening = 2 * pw.kinetic, options.screening**2
        kerker = (squares + screening / options.dielectric) / (squares + screening)
        self._depth = options.depth
        self._step = options.step * np.array([kerker, np.ones_like(kerker)][:spins])
        metric = [coulomb(pw), np.full_like(kerker, options.spin_metric)][:spins]
        self._root_metric = np.sqrt(pw.volume / 2 * np.array(metric))
        # From the spins to their sum and their difference.
        self._to_parts = np.array([[1.0, 1.0], [1.0, -1.0]])[:spins, :spins]
        self._responses: list[np.ndarray] = []
        self._moves: list[np.ndarray] = []
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def error(self, density_in: Density, density_out: Density) -> float:
        """The Hartree energy of the residual, in Ha, which bounds the error of the energy."""
        difference = self._to_parts @ (density_out.coefficients - density_in.coefficients)
        return float(np.sum((self._root_metric * difference) ** 2))

    def hamiltonian_changed(self) -> None:
        self._last = None

    def mix(self, density_in: Density, density_out: Density) -> Density:
        difference = self._to_parts @ (density_out.coefficients - density_in.coefficients)
        residual = (self._root_metric * difference).ravel()
        mixed = self._to_parts @ density_in.coefficients + self._step * difference
        if self._last is not None and (length := np.linalg.norm(residual - self._last[0])):
            self._responses = [(residual - self._last[0]) / length, *self._responses][: self._depth]
            self._moves = [(mixed - self._last[1]) / length, *self._moves][: self._depth]
        self._last = residual, mixed
        if self._responses:
            responses = np.array(self._responses)
            gram = responses @ responses.T + 1e-4 * np.eye(len(responses))
            shares = np.linalg.solve(gram, responses @ residual)
            mixed = mixed - np.tensordot(shares, self._moves, axes=1)
        filled = density_out.coefficients.any(axis=1)
        # An empty spin stays exactly so: its potential jumps by eV at the faintest density.
        by_spin = (
            np.linalg.inv(self._to_parts) @ mixed if filled.all() else np.outer(filled, mixed[0])
        )
        return Density(density_in.plane_waves, by_spin)

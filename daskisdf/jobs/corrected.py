"""The semilocal surface, corrected to have the hybrid's forces and stress at its last point x0.

    E(x) = E_semilocal(x) - c . (x - x0) + T(x) + (x - x0) . B (x - x0) / 2

c is the hybrid's force less the semilocal one, and T makes it turn with the bonds. B, what else
their Hessians differ by, is learnt from the earlier c by Powell's symmetric Broyden update. The
next hybrid step is at the minimum of E within a trust radius.
"""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from daskisdf.jobs.coordinates import Positions
from daskisdf.jobs.parameters import RelaxParameters
from daskisdf.jobs.search import LONGEST_STEP, Point, Search, loaded_path, saved_path

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CorrectionOptions:
    radius: float = 1.2  # bohr; after a longer move the hybrid would lose its warm start
    reduction: float = 0.02  # of the forces at x0: the correction itself is no better than this
    tightest: float = 0.5  # of fmax and smax, which leaves room for the error of the correction
    enough: int = 3  # points within fmax, after which a flat valley is followed no further
    softest: float = 0.1  # Ha/bohr^2, for the first Hessian: bonds stay stable under such steps
    patience: int = 8  # steps without a lower energy, after which the surface is taken to be rough
    secants: int = 6  # older corrections are from too far away
    poor: float = 0.75  # a step is poor if this share of the promised gain fails to come
    good: float = 0.25  # and good if less than this does
    noise: float = 1e-5  # Ha/atom, of a hybrid energy whose interpolation points have changed
    most_faults: int = 3  # poor steps and failed SCFs, less half the good steps since
    pause: int = 3  # plain steps after a failure, for each fault: a gap may open meanwhile


CORRECTION = CorrectionOptions()


@dataclass
class _Trust:
    radius: float = CORRECTION.radius
    faults: float = 0.0
    paused_until: int = 0  # a step of the hybrid
    origin: int = 0  # where x0 is in the semilocal path


class CorrectedSurface:
    """Chooses where the two functionals are evaluated next. It computes no electrons itself."""

    def __init__(
        self, space: Positions, parameters: RelaxParameters, state: Mapping[str, Mapping[str, Any]]
    ) -> None:
        self._space, self._parameters = space, parameters
        self._semilocal = loaded_path(state.get("semilocal_path", {}))
        self._corrections = loaded_path(state.get("corrections", {}))
        self._trust = _Trust(**state.get("trust", {}))
        self._rebuild()

    def state(self) -> dict[str, Mapping[str, Any]]:
        return {
            "semilocal_path": saved_path(self._semilocal),
            "corrections": saved_path(self._corrections),
            "trust": asdict(self._trust),
        }

    def is_trusted(self, step: int) -> bool:
        return self._trust.faults < CORRECTION.most_faults and step >= self._trust.paused_until

    def proposal(self, hybrid: Point, step: int) -> tuple[np.ndarray, bool] | None:
        """Where to go after the hybrid's last point, and whether with the hybrid.

        None leaves the step to the plain optimiser.
        """
        if not self.is_trusted(step):
            return None
        if not (self._corrections and self._corrections[-1].is_at(hybrid.coordinates)):
            places = [n for n, x in enumerate(self._semilocal) if x.is_at(hybrid.coordinates)]
            if not places:
                return hybrid.coordinates, False
            self._renew(hybrid, places[-1])
            if not self.is_trusted(step):
                return None
        path = self._path[self._trust.origin :]
        lowest = int(np.argmin([each.energy for each in path]))
        steps, last = len(path) - 1, path[-1]
        goal = max(CORRECTION.tightest, CORRECTION.reduction * self._space.excess(hybrid.forces))
        excesses = [self._space.excess(each.forces) for each in path[1:]]
        if sum(each < 1 for each in excesses) >= CORRECTION.enough:
            goal = max(goal, 1)
        if steps and excesses[-1] < goal:
            return last.coordinates, True
        is_far = (
            self._space.length(last.coordinates - hybrid.coordinates) > 0.99 * self._trust.radius
        )
        is_spent = (
            steps >= self._parameters.semilocal_steps or steps - lowest >= CORRECTION.patience
        )
        if not (is_spent or (is_far and lowest == steps)):
            return self._next_point(hybrid.coordinates), False
        if lowest:
            return path[lowest].coordinates, True
        self.fail(step, "The corrected semilocal surface leads to no lower energy.")
        return None

    def add(self, semilocal: Point) -> None:
        self._semilocal.append(semilocal)
        if self._corrections:
            self._path.append(self._corrected(semilocal))
        if len(self._semilocal) == 2:  # the first move tells the stiffness
            self._rebuild()

    def fail(self, step: int, reason: str) -> None:
        """Leave the next steps to the plain optimiser, and start afresh after them."""
        self._semilocal, self._corrections = [], []
        self._trust.faults += 1
        pause = round(CORRECTION.pause * self._trust.faults)
        self._trust.paused_until = step + pause
        self._rebuild()
        steps = f"next {pause}" if self._trust.faults < CORRECTION.most_faults else "remaining"
        logger.warning("%s The %s steps are on the hybrid alone.", reason, steps)

    def _renew(self, hybrid: Point, place: int) -> None:
        """Take the correction at `hybrid`, whose semilocal point has that `place` in the path."""
        there = self._semilocal[place]
        correction = Point(
            there.coordinates, hybrid.forces - there.forces, hybrid.energy - there.energy
        )
        if self._corrections:
            self._judge(correction, place)
        self._semilocal.append(self._semilocal.pop(place))
        self._corrections = [*self._corrections[-CORRECTION.secants :], correction]
        self._trust.origin = len(self._semilocal) - 1
        self._rebuild()

    def _judge(self, new: Point, place: int) -> None:
        """Compare the hybrid's gain in energy with the promised one."""
        old, trust, space = self._corrections[-1], self._trust, self._space
        start, end = self._path[trust.origin], self._path[place]
        move, promised = new.coordinates - old.coordinates, start.energy - end.energy
        semilocal_gain = self._semilocal[trust.origin].energy - self._semilocal[place].energy
        gain = semilocal_gain + old.energy - new.energy
        # The forces are a better guide to a small gain, and to one between two sets of plane waves.
        if self._parameters.relax_cell or abs(gain) < CORRECTION.noise * len(move):
            gain = semilocal_gain + np.vdot(old.forces + new.forces, move) / 2
        excess = space.excess(self._semilocal[place].forces + new.forces)
        is_nearer = excess < space.excess(start.forces) / 2
        if promised - gain > CORRECTION.poor * abs(promised) and not is_nearer:
            trust.radius, trust.faults = space.length(move) / 2, trust.faults + 1
            if trust.faults >= CORRECTION.most_faults:
                logger.warning(
                    "The semilocal surface is a poor guide here. The remaining steps are on the "
                    "hybrid alone."
                )
        elif promised - gain < CORRECTION.good * abs(promised):
            trust.radius = min(2 * trust.radius, CORRECTION.radius)
            trust.faults = max(trust.faults - 0.5, 0.0)

    def _rebuild(self) -> None:
        """Make B, the path on the corrected surface and a new optimiser."""
        # B is the sum of u v^T + v u^T over these pairs.
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        if self._corrections:
            self._tensions = self._space.tensions(self._corrections[-1])
        for old, new in pairwise(self._corrections):
            move = new.coordinates - old.coordinates
            turned = self._turning(old)[1] - self._turning(new)[1]
            missed = old.forces - new.forces - turned - self._curvature(move)
            dual = move / np.vdot(move, move)
            self._pairs.append((missed - np.vdot(missed, move) * dual / 2, dual))
        self._path = [self._corrected(each) for each in self._semilocal if self._corrections]
        self._search = Search(self._parameters.optimizer, len(self._space.start), self._stiffness())

    def _stiffness(self) -> float | None:
        """The scale of the Hessian, from the first move (Nocedal and Wright, eq. 6.20)."""
        if len(self._semilocal) < 2:
            return None
        first, second = self._semilocal[:2]
        move, change = second.coordinates - first.coordinates, first.forces - second.forces
        if (work := np.vdot(move, change)) <= 0:
            return None
        return max(float(np.vdot(change, change) / work), CORRECTION.softest)

    def _curvature(self, move: np.ndarray) -> np.ndarray:
        """B times `move`."""
        terms = (u * np.vdot(v, move) + v * np.vdot(u, move) for u, v in self._pairs)
        return sum(terms, np.zeros_like(move))

    def _turning(self, point: Point) -> tuple[float, np.ndarray]:
        """T and its forces."""
        move = point.coordinates - self._corrections[-1].coordinates
        forces, atoms = np.zeros_like(move), self._space.atoms
        energy, forces[:atoms] = self._tensions.beyond_first_order(move[:atoms])
        return energy, self._space.project(forces)

    def _corrected(self, point: Point) -> Point:
        correction = self._corrections[-1]
        move = point.coordinates - correction.coordinates
        curvature, (turning, turned) = self._curvature(move), self._turning(point)
        energy = point.energy + turning - np.vdot(correction.forces - curvature / 2, move)
        forces = point.forces + correction.forces + turned - curvature
        return Point(point.coordinates, forces, float(energy))

    def _next_point(self, origin: np.ndarray) -> np.ndarray:
        space = self._space
        step = space.shortened(space.project(self._search.step(self._path)), LONGEST_STEP)
        move = self._path[-1].coordinates + step - origin
        return origin + space.shortened(move, self._trust.radius)

"""What the dashboard's page plots, in the units it shows."""

import math
from collections import Counter
from collections.abc import Iterable

from daskisdf.cluster.history import History
from daskisdf.cluster.options import DASHBOARD
from daskisdf.units import HARTREE

Curve = dict[str, list[float]]


def curves(history: History) -> dict[str, Curve]:
    """The curves by name: energies in eV, drift in meV/atom, residual and fit error in Ha/atom."""
    steps = history.steps
    first = history.iteration_count - len(history.iterations) + 1
    iterations = list(enumerate(history.iterations, first))
    origin = next((s.conserved_energy for s in steps if math.isfinite(s.conserved_energy)), 0.0)
    potential = [(s.step, s.potential_energy * HARTREE) for s in steps]
    return {
        "residual": _curve((n, each.error) for n, each in iterations if each.error > 0),
        "tolerance": _curve((n, each.tolerance) for n, each in iterations),
        "energy": _curve(potential or [(n, each.free_energy * HARTREE) for n, each in iterations]),
        "conserved": _curve((s.step, s.conserved_energy * HARTREE) for s in steps),
        "drift": _curve(
            (s.step, (s.conserved_energy - origin) * 1e3 * HARTREE / s.atoms) for s in steps
        ),
        "temperature": _curve((s.step, s.temperature) for s in steps),
        "fit": _curve((s.step, abs(s.fit_error)) for s in steps if s.fit_error is not None),
    }


def phases(history: History) -> list[tuple[str, float]]:
    """The slowest phases and their seconds: in a mean step, or else so far in the SCF."""
    events = history.steps[-DASHBOARD.averaged_steps :] or list(history.iterations)[-1:]
    seconds: Counter[str] = Counter()
    for event in events:
        seconds.update(event.seconds)
    slowest = seconds.most_common(DASHBOARD.most_phases)
    return [(name, total / len(events)) for name, total in slowest]


def headline(history: History) -> str:
    parts = [history.title] if history.title else []
    if history.steps:
        parts.append(f"step {history.steps[-1].step} of {history.steps[-1].total_steps}")
    if history.iterations:
        latest = history.iterations[-1]
        parts.append(f"SCF iteration {latest.iteration} ({latest.stage})")
    return " \N{MIDDLE DOT} ".join(parts)


def _curve(points: Iterable[tuple[float, float]]) -> Curve:
    """The finite points. With multiple time steps, energies are NaN between the hybrid ones."""
    known = [(x, y) for x, y in points if math.isfinite(y)]
    return {"x": [x for x, _ in known], "y": [y for _, y in known]}

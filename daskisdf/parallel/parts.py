"""A graph divided into one part for each worker that it needs.

A task costs a cluster milliseconds, most of them on its one scheduler. So all that a worker does
for a graph is a single task, and these tasks pass values to each other.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from daskisdf.parallel.collectives import bundle, pieces_at
from daskisdf.parallel.ordering import Graph, Held, needed
from daskisdf.parallel.placement import homes_of
from daskisdf.parallel.routing import Routes

# Who reads pieces of a bundle: the worker, the key of its list of pieces, and their index.
Readers = list[tuple[Any, Any, Any]]


@dataclass
class Part:
    """What one worker does for a graph.

    It runs the `tasks`, the earlier ones first, on `inputs` that the cluster holds under other
    keys. It `sends` values whole to other workers, and `deals` out pieces of those that have a
    place in a bundle. It `collects` lists of so many pieces, and `expects` so many values and
    pieces of each other worker.
    """

    tasks: Graph = field(default_factory=dict)
    inputs: dict[Any, Any] = field(default_factory=dict)
    sends: dict[Any, list[Any]] = field(default_factory=partial(defaultdict, list))
    deals: dict[Any, list[tuple[int, Readers]]] = field(default_factory=partial(defaultdict, list))
    collects: dict[Any, int] = field(default_factory=dict)
    expects: Counter[Any] = field(default_factory=Counter)
    kept: list[Any] = field(default_factory=list)
    fetched: list[Any] = field(default_factory=list)


def divide(
    graph: Graph, kept: Sequence[Any], fetched: Sequence[Any], threads: Mapping[Any, int]
) -> dict[Any, Part]:
    """The part of each worker that has one, of workers with so many `threads`."""
    wanted = [*kept, *fetched]
    sources = needed(graph, wanted)
    routes = Routes(graph, sources, homes_of(graph, sources, threads), wanted)
    tasks, homes, sources = routes.tasks, routes.homes, needed(routes.tasks, wanted)
    places = _places(routes, sources, wanted)
    parts: dict[Any, Part] = defaultdict(Part)
    readers: dict[Any, Readers] = defaultdict(list)
    for key, own in sources.items():
        task, kernel = tasks[key], getattr(tasks[key], "func", None)
        if kernel is bundle:
            continue
        if isinstance(task, Held):  # Dask brings these, and keeps the copies for later graphs
            for worker in places[key]:
                parts[worker].inputs[key] = task.key
        elif kernel is pieces_at:
            for worker in places[key]:
                parts[worker].collects[key] = len(tasks[own[0]].args)
                readers[own[0]].append((worker, key, task.args[1]))
        elif key in routes.copied:
            for worker in places[key]:
                parts[worker].tasks[key] = task
        else:
            parts[homes[key]].tasks[key] = task
            for worker in places[key]:
                if worker != homes[key]:
                    parts[homes[key]].sends[key].append(worker)
                    parts[worker].expects[homes[key]] += 1
    for key, own_readers in readers.items():
        members = [each.key for each in tasks[key].args]
        senders = Counter(homes[member] for member in members)
        for place, member in enumerate(members):
            parts[homes[member]].deals[member].append((place, own_readers))
        for worker, _, _ in own_readers:
            parts[worker].expects.update(senders)
    for worker, part in parts.items():
        del part.expects[worker]
    for key in dict.fromkeys(kept):
        parts[homes[key]].kept.append(key)
    for key in dict.fromkeys(fetched):
        parts[homes[key]].fetched.append(key)
    return dict(parts)


def _places(
    routes: Routes, sources: Mapping[Any, list[Any]], wanted: Sequence[Any]
) -> dict[Any, dict[Any, None]]:
    """The workers that need each value."""
    homes, places = routes.homes, defaultdict(dict, {x: {routes.homes[x]: None} for x in wanted})
    for key in reversed(list(sources)):
        is_bundle = getattr(routes.tasks[key], "func", None) is bundle
        runs_on = places[key] if key in routes.copied else {homes[key]: None}
        for source in sources[key]:
            places[source] |= {homes[source]: None} if is_bundle else runs_on
    return places

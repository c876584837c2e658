"""A checkpoint: one Zarr group in a folder of its own, never changed once it is written.

Its arrays are named part-key, and its other values are in the attribute `values`, by part.
`frames` is the number of frames that belong to it, and `frame_checksums` has their CRC-32C for
each variable. The `checksum` in the root's attributes is that of its own zarr.json. Random numbers
need no state, as each draw follows from the seed and the step. The parts, optional in brackets:

    job           the step, what was reported of it, and its cell if that moves
    [iterations]  the course of the last SCF
    engine        orbitals and densities of the last steps, interpolation points and automatic
                  choices; [the cell and that in which the plane waves were chosen, K psi, the
                  centres of K-means, the last check of a warm start]. With symmetry_rotations and
                  symmetry_translations, orbitals are those of the irreducible k-points.
    semilocal     the same, for the semilocal force of multiple time steps or of a relaxation
    electrons     eigenvalues, occupations and density of the last converged SCF, at all k-points
                  that time reversal leaves, and its cell if that moves
    result        its energy terms, forces and method of exchange; [stress, moments, two Fermi
                  levels, the space group, the number of k-points computed]
    fit, drift    the values at which the next warnings come; in md also `basis`
    scf:
    [extra]       the eigenvalues at as many of the extra k-points as are done
    md:
    phase         positions, velocities, forces and the thermostat's variables
    piston        in npt, the cell, its strain rate, the virials and the heat taken from it
    [stability]   what an explosion is judged against
    [dynamics]    where the present time step began; the hybrid's energy less the semilocal one
    [dipole]      the branch that the dipole follows
    relax:
    path          all coordinates, forces and energies so far, which rebuild the optimiser
    [basis]       when the plane waves were renewed
    [semilocal_path, corrections, trust]  a hybrid's semilocal steps, and its corrections to them
"""

import json
import logging
import shutil
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from google_crc32c import value as crc32c

from daskisdf.io.store.arrays import Index, StoredArray, whole_chunk
from daskisdf.io.store.files import (
    DamagedStoreError,
    make_folder,
    read_file,
    sync_folder,
    write_file,
)
from daskisdf.io.store.groups import CHECKPOINTS, METADATA, Group, decode_group, to_json
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import blocks, defer

logger = logging.getLogger(__name__)

# Named parts, each of NumPy arrays, 2D dask arrays and JSON values, named by identifiers.
State = Mapping[str, Mapping[str, Any]]
T = TypeVar("T")

SLOT_PREFIX = "step-"


@dataclass(frozen=True)
class Marker:
    """How the root of the store points at a checkpoint. `checksum` is that of its zarr.json."""

    slot: str
    step: int
    checksum: int


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint's table of contents. It belongs to the first `frames` frames of the store."""

    frames: int
    frame_checksums: Mapping[str, int]
    values: State
    arrays: Mapping[str, StoredArray]

    def load(self, parts: Collection[str] | None = None, distributed: bool = True) -> State:
        """Check every chunk. What was a dask array is one again, checked and read by workers."""
        state = {
            part: dict(self.values[part]) for part in self.values if not parts or part in parts
        }
        checks = []
        for name, array in self.arrays.items():
            part, key = name.split("-", 1)
            if part not in state:
                continue
            if not array.attributes["distributed"]:
                state[part][key] = array.read()
            elif distributed:
                state[part][key] = array.lazy()
                checks += [defer("checkpoint-verify", _verify, array, i) for i in array.indices()]
        evaluate(checks)
        return state


def write_checkpoint(
    store: Path, step: int, state: State, frames: int, frame_checksums: Mapping[str, int]
) -> Marker:
    """Write and sync a fresh slot. It counts only once the root of the store names it."""
    # Never a name used before: a worker given up for lost may still be writing to that one.
    slot = store / CHECKPOINTS / f"{SLOT_PREFIX}{step}-{uuid.uuid4().hex[:8]}"
    make_folder(slot)
    try:
        values, arrays = _write_arrays(slot, state)
        attributes = {"frames": frames, "frame_checksums": dict(frame_checksums), "values": values}
        content = Group(attributes, arrays).encode()
        write_file(slot / METADATA, content)
        for folder in [*(array.folder for array in arrays.values()), slot, slot.parent]:
            sync_folder(folder)
    except BaseException:
        shutil.rmtree(slot, ignore_errors=True)
        raise
    return Marker(slot.name, step, crc32c(content))


def markers_of(root: Group) -> list[Marker]:
    """The checkpoints that the root of a store names, the newest first."""
    return [Marker(**entry) for entry in root.attributes["checkpoints"]]


def read_checkpoint(store: Path, marker: Marker) -> Checkpoint:
    slot = store / CHECKPOINTS / marker.slot
    content = read_file(slot / METADATA)
    if crc32c(content) != marker.checksum:
        raise DamagedStoreError(f"{slot / METADATA} is cut short or altered.")
    group = decode_group(slot, json.loads(content))
    return Checkpoint(**group.attributes, arrays=group.arrays)


def newest_whole(markers: Sequence[Marker], load: Callable[[Marker], T]) -> tuple[Marker, T]:
    """Load the first of `markers`, which are the newest first, that is not damaged."""
    faults: dict[str, None] = {}
    for marker in markers:
        try:
            loaded = load(marker)
        except DamagedStoreError as error:
            faults[str(error)] = None
            continue
        if faults:
            logger.warning(
                "The last checkpoint is damaged: %s Going back to the previous one, of step %d.",
                " ".join(faults),
                marker.step,
            )
        return marker, loaded
    raise DamagedStoreError(
        f"The store is damaged and has no whole checkpoint: {' '.join(faults)} "
        "Restore the file from a copy, or start a new run."
    )


def remove_other_slots(store: Path, keep: Iterable[Marker]) -> None:
    names = {marker.slot for marker in keep}
    for slot in (store / CHECKPOINTS).glob(f"{SLOT_PREFIX}*"):
        if slot.name not in names:
            shutil.rmtree(slot, ignore_errors=True)


def _write_arrays(slot: Path, state: State) -> tuple[State, dict[str, StoredArray]]:
    """Returns the values that are not arrays, and where the others now lie."""
    values: dict[str, dict[str, Any]] = {part: {} for part in state}
    arrays, writes = {}, []
    for part, entries in state.items():
        for key, value in entries.items():
            if not isinstance(value, np.ndarray | da.Array):
                values[part][key] = value
                continue
            distributed = isinstance(value, da.Array)
            chunk: Any = value.chunksize if isinstance(value, da.Array) else value.shape
            array = arrays[f"{part}-{key}"] = StoredArray(
                slot / f"{part}-{key}",
                value.shape,
                whole_chunk(chunk),
                value.dtype,
                attributes={"distributed": distributed},
            )
            make_folder(array.folder)
            # For other Zarr readers only; we read the copy in the slot's own zarr.json.
            write_file(array.folder / METADATA, to_json(array.metadata()), sync=False)
            if value.size == 0:
                continue
            if isinstance(value, da.Array):
                writes += _chunk_writes(array, value)
            else:
                array.write_chunk((0,) * value.ndim, value)
    evaluate(writes)
    return values, arrays


def _chunk_writes(array: StoredArray, values: da.Array) -> list[Any]:
    """One task for each file. Uneven chunks pass only their edges to their neighbours."""
    pieces = blocks(values.rechunk(array.block_sizes, method="tasks"))
    return [
        defer("checkpoint-write", array.write_chunk, index, piece)
        for index, piece in zip(array.indices(), pieces, strict=True)
    ]


def _verify(array: StoredArray, index: Index) -> None:
    array.read_chunk(index)

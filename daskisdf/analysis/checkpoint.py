"""The newest checkpoint of a store, read without a lock, so also while its run is going."""

from collections.abc import Callable, Collection
from typing import TypeVar

from daskisdf.analysis.frames import Store
from daskisdf.io.store.checkpoints import State, markers_of, newest_whole, read_checkpoint
from daskisdf.io.store.files import DamagedStoreError
from daskisdf.io.store.groups import read_root
from daskisdf.io.store.header import located

T = TypeVar("T")


def from_checkpoint(
    store: Store, parts: Collection[str], use: Callable[[State], T], *, orbitals: bool = False
) -> T:
    """`use` of those `parts` that the checkpoint has. It must read all the `orbitals` it wants."""
    path = located(store)
    while markers := markers_of(read_root(path)):
        try:
            return newest_whole(
                markers, lambda x: use(read_checkpoint(path, x).load(parts, orbitals))
            )[1]
        except DamagedStoreError:
            if markers_of(read_root(path)) == markers:  # else the run has removed an old one
                raise
    return use({})

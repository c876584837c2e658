"""Check that the workers see the driver's files."""

import os
import tempfile
import time
from pathlib import Path

from daskisdf.cluster.options import WAIT
from daskisdf.errors import InputError
from daskisdf.parallel.workers import active_client


def require_shared(path: str | os.PathLike[str]) -> None:
    """Refuse a store in a place that some worker cannot see. The store need not exist yet.

    If it does exist, workers that join later must see it too.
    """
    client = active_client()
    if client is None:
        return
    store = Path(path).resolve()
    folder = next(place for place in (store, *store.parents) if os.path.isdir(place))  # noqa: PTH112
    try:
        # Every node has a /tmp of its own, so only a fresh file proves that a folder is shared.
        with tempfile.NamedTemporaryFile(dir=folder, prefix=".daskisdf-probe-") as probe:
            for pause in WAIT.shared_file:
                time.sleep(pause)
                seen = client.run(os.path.exists, probe.name, on_error="ignore")
                if all(seen.values()):
                    break
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror or error}.") from error
    if blind := [address for address, sees in seen.items() if not sees]:
        raise InputError(
            f"{len(blind)} of {len(seen)} workers, such as {blind[0]}, cannot see {store}. "
            "Put the store on a file system that all nodes share."
        )
    if store.exists():
        from daskisdf.cluster.connection import Connection

        Connection.of(client).require_of_new_workers(str(store))

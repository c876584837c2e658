"""Check that the workers see the driver's files."""

import os
import tempfile
from pathlib import Path

from daskisdf.errors import InputError
from daskisdf.parallel.cluster.workers import active_client


def require_shared(path: str | os.PathLike[str]) -> None:
    """Refuse a store, existing or not, in a place that some worker cannot see."""
    client = active_client()
    if client is None:
        return
    store = Path(path).resolve()
    folder = next(place for place in (store, *store.parents) if place.is_dir())
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".daskisdf-probe-") as probe:
        seen = client.run(os.path.exists, probe.name)
    if not all(seen.values()):
        raise InputError(f"The workers cannot see {store}. Put it on a shared file system.")

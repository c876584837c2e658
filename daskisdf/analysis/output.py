"""Write files whole or not at all, and over nothing unasked."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from daskisdf.analysis.frames import Store
from daskisdf.errors import InputError
from daskisdf.io.store.header import located


@contextmanager
def staged(out: Path, store: Store, *, overwrite: bool) -> Iterator[Path]:
    """A path to write to in place of `out`, moved there on success.

    Some formats write a second file beside the first; those are moved and guarded too.
    """
    try:
        if out.resolve().is_relative_to(located(store)):
            raise InputError(f"{out} is inside the store. Choose a place outside it.")
        if not out.parent.is_dir():
            raise InputError(f"The folder {out.parent} does not exist. Create it first.")
        _require_free(out, overwrite)
        with tempfile.TemporaryDirectory(prefix=".daskisdf-", dir=out.parent) as folder:
            yield Path(folder, out.name).absolute()
            moves = {draft: out.with_name(draft.name) for draft in Path(folder).iterdir()}
            for target in moves.values():
                _require_free(target, overwrite)
            for draft, target in moves.items():
                if draft.is_dir() and _is_bundle(target):
                    shutil.rmtree(target)
                draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {out}: {error.strerror or error}. Choose another place."
        ) from error


def _require_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not path.is_file() and not _is_bundle(path):
        raise InputError(f"{path} is a folder or a device. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or pass --overwrite (overwrite=True in Python)."
        )


def _is_bundle(path: Path) -> bool:
    """ASE's bundle trajectories are the only folders that an export makes or replaces."""
    return (path / "metadata.json").is_file() and (path / "F0").is_dir()

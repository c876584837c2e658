"""The zarr.json of a group, which repeats its arrays' metadata so that one rename switches all."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daskisdf import __version__
from daskisdf.errors import InputError
from daskisdf.io.store.arrays import StoredArray
from daskisdf.io.store.files import DamagedStoreError, read_file

FORMAT = "daskisdf"
FORMAT_VERSION = 3
METADATA = "zarr.json"
CHECKPOINTS = "checkpoints"


@dataclass(frozen=True)
class Group:
    attributes: Mapping[str, Any]
    arrays: Mapping[str, StoredArray]

    def encode(self) -> bytes:
        members = {name: array.metadata() for name, array in self.arrays.items()}
        consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
        return to_json(
            {"attributes": dict(self.attributes), "zarr_format": 3, "node_type": "group"}
            | ({"consolidated_metadata": consolidated} if members else {})
        )


def to_json(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, default=_plain).encode()


def decode_group(folder: Path, document: Mapping[str, Any]) -> Group:
    members = (document.get("consolidated_metadata") or {}).get("metadata", {})
    arrays = {
        name: StoredArray.described_by(folder / name, metadata)
        for name, metadata in members.items()
        if metadata["node_type"] == "array" and "/" not in name
    }
    return Group(document["attributes"], arrays)


def read_root(path: Path) -> Group:
    """The top group of a store in a format that this release reads."""
    file = path / METADATA
    if not path.exists():
        raise InputError(f"There is no store at {path}. Check the path.")
    foreign = InputError(f"{path} is not a daskisdf store. Give the folder that --store named.")
    if not file.exists() and not (path / CHECKPOINTS / METADATA).exists():
        raise foreign
    content = read_file(file)
    try:
        document = json.loads(content)
        attributes = document.get("attributes", {})
        if attributes.get("format") != FORMAT:
            raise foreign
        version = attributes["format_version"]
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has store format {version}, but daskisdf {__version__} reads only up to "
                f"format {FORMAT_VERSION}. Upgrade to a newer daskisdf."
            )
        root = decode_group(path, document)
        root.arrays["step"], attributes["checkpoints"]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DamagedStoreError(
            f"{file} is cut short or altered. Restore it from a copy."
        ) from None
    return root


def _plain(value: object) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"A {type(value).__name__} cannot be stored as JSON.")

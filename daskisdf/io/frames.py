"""Files of many frames: reading each with its info and arrays, and writing it with its labels."""

import io
import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.outputs import ArrayProperty, all_outputs

from daskisdf.errors import InputError
from daskisdf.io.structures.assembly import NoSuchFrameError
from daskisdf.io.structures.reading import format_of, parse_structure
from daskisdf.io.text import naming, plain_signs, read_verbatim

_BINARY = (".traj", ".db", ".aselmdb", ".bz2", ".xz")
# What a training program would take for our labels, or for a part of them.
_EARLIER_LABELS = (
    *("energy", "free_energy", "energies", "forces", "force", "stress", "stresses"),
    *("virial", "virials", "magmom", "magmoms", "dipole"),
)


def read_frames(path: str, **structure_options: Any) -> list[Atoms]:
    """Every frame, with any earlier results among its info and arrays. None is checked yet.

    `structure_options` are those of `read_structure`, for the formats that only it reads well.
    """
    file = Path(path).expanduser()
    if (file / "zarr.json").exists():
        raise InputError(f"{path} is a store. Make frames of it with `daskisdf export` first.")
    text = None if file.suffix in _BINARY and file.is_file() else read_verbatim(path)
    name = text and format_of(plain_signs(text))
    with naming(path):
        if text is not None and not text.strip():
            raise InputError("the file is empty.")
        is_trajectory = name == "POSCAR" and "configuration=" in (text or "")
        if text and name not in (None, "XYZ") and not is_trajectory:
            return list(_by_our_reader(plain_signs(text), structure_options))
        if structure_options.get("species"):
            raise InputError("the frames must name their own elements. Leave species out.")
        if name and text:
            frames = _by_ase(io.StringIO(text), "extxyz" if name == "XYZ" else "vasp-xdatcar")
            if name == "XYZ":
                _require_all_read(frames, text)
        else:
            frames = _by_ase(file, None)
    return [_with_results_as_data(atoms) for atoms in frames]


def labelled_text(atoms: Atoms, results: Mapping[str, Any], info: Mapping[str, Any]) -> str:
    """One frame of extended XYZ. Earlier labels, and what `info` replaces, get input_ in front."""
    atoms, text = atoms.copy(), io.StringIO()
    replaced = [key for key in info if not np.array_equal(atoms.info.get(key), info[key])]
    ours = [key for key in atoms.info if key.startswith("label_")]
    for values, names in (atoms.info, [*replaced, *ours]), (atoms.arrays, []):
        for name in dict.fromkeys([*_EARLIER_LABELS, *names]):
            if name in values:
                longer = ("input_" * count + name for count in itertools.count(1))
                values[next(each for each in longer if each not in values)] = values.pop(name)
    atoms.info |= info
    if results:
        atoms.calc = SinglePointCalculator(atoms, **results)
    ase.io.write(text, atoms, format="extxyz")
    return text.getvalue()


def _by_ase(source: Any, format: str | None) -> list[Atoms]:
    frames: list[Atoms] = []
    try:
        frames.extend(ase.io.iread(source, ":", format, do_not_split_by_at_sign=True))
    except Exception as error:  # its readers raise whatever their parsing happens to
        place = f"frame {len(frames)} (counted from 0)" if frames else "it"
        raise InputError(f"ASE cannot read {place}: {type(error).__name__}: {error}") from None
    if not frames:
        raise InputError("the file holds no frames.")
    return frames


def _require_all_read(frames: list[Atoms], text: str) -> None:
    """ASE ends at a blank line between frames, and says nothing."""
    lines = [line for line in text.rstrip().split("\n") if not re.match(r"\s*VEC[123]\s", line)]
    if len(lines) > sum(len(atoms) + 2 for atoms in frames):
        raise InputError(f"a blank line follows frame {len(frames) - 1} (from 0). Delete it.")


def _by_our_reader(text: str, options: Mapping[str, Any]) -> Iterator[Atoms]:
    with suppress(NoSuchFrameError):
        for index in itertools.count():
            atoms = parse_structure(text, frame=index, **options)
            atoms.info = {key: atoms.info[key] for key in atoms.info.keys() & {"title"}}
            yield atoms


def _with_results_as_data(atoms: Atoms) -> Atoms:
    results, atoms.calc = getattr(atoms.calc, "results", {}), None
    for name, value in results.items():
        kind = all_outputs.get(name)
        if isinstance(kind, ArrayProperty) and kind.shapespec[0] == "natoms":
            atoms.arrays[name] = np.array(value)
        else:
            atoms.info[name] = value
    return atoms

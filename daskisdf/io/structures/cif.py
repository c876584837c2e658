"""Crystallographic Information Files: ordered crystals with every atom located."""

import re
from collections import Counter

import numpy as np
from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.io.structures.assembly import Request, assemble, cell_from_parameters
from daskisdf.io.structures.checks import check_cell, check_count
from daskisdf.io.structures.cif_sites import Formula, read_formula, read_sites
from daskisdf.io.structures.cif_syntax import Block, parse_blocks
from daskisdf.io.structures.symmetry import (
    MAX_OPERATIONS,
    expand,
    operations_of,
    parse_triplet,
    settings_named,
)

_OPERATIONS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_NAME = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m")
_NUMBER = ("_space_group_it_number", "_symmetry_int_tables_number")
_ORIGIN = "_space_group_it_coordinate_system_code"
_TITLES = (
    *("_chemical_name_common", "_chemical_name_mineral", "_chemical_name_systematic"),
    *("_pd_phase_name", "_struct_title"),
)
_UNSUPPORTED = {"_space_group_symop_magn": "magnetic", "_space_group_symop_ssg": "modulated"}


def recognises(head: str) -> bool:
    return bool(re.search(r"^[ \t]*(_cell[_.]|_atom_site[_.]|loop_|data_\S)", head, re.I | re.M))


def read(text: str, request: Request) -> Atoms:
    tags = ("_atom_site_fract_x", "_atom_site_cartn_x")
    blocks = [block for block in parse_blocks(text) if block.column(*tags)]
    if not blocks:
        raise InputError("the file has no atoms: no _atom_site_fract_x in any data block.")
    index, notes = request.choose(len(blocks), "structures")
    block = blocks[index]
    for prefix, kind in _UNSUPPORTED.items():
        if any(tag.startswith(prefix) for tag in block.columns):
            raise InputError(f"{kind} symmetry ({prefix}) is not supported. Export the cell in P1.")

    cell, formula = _cell(block), read_formula(block)
    sites = read_sites(block, formula)
    check_count(len(sites.symbols))
    if cell is None:
        if not sites.cartesian:
            raise InputError("there is no cell (_cell_length_a) for the fractional coordinates.")
        symbols, positions, owners = sites.symbols, sites.coordinates, np.arange(len(sites.symbols))
    else:
        fractional = sites.coordinates @ (np.linalg.inv(cell) if sites.cartesian else np.eye(3))
        fractional, owners = _fill_cell(block, sites.symbols, fractional, cell, formula)
        symbols, positions = [sites.symbols[owner] for owner in owners], fractional @ cell
    if repeats := len(sites.symbols) - len(set(owners.tolist())):
        notes.append(f"{repeats} site(s) repeat others by symmetry and were left out.")

    found = _composition(symbols)
    if sites.attached_hydrogens[owners].sum() > found["H"]:
        raise InputError(
            "hydrogen atoms have no coordinates: the file only counts them, in "
            "_atom_site_attached_hydrogens. Add them, or take a structure that locates them."
        )
    formula.check(found)
    if not formula.fills(found):
        problem = f"{len(symbols)} atoms in the cell, but the formula and Z give {formula.atoms:g}"
        if not block.column(*_OPERATIONS, *_HALL, *_NAME, *_NUMBER):
            raise InputError(f"there are {problem}. Add the space group or its operations.")
        notes.append(f"There are {problem}. Check the file's symmetry.")
    names = (value.text for tag in _TITLES for value in block.columns.get(tag, ()) if value.known)
    return assemble(symbols, positions, cell, notes, next(names, block.name))


def _composition(symbols: list[str]) -> Counter[str]:
    return Counter("H" if symbol in ("D", "T") else symbol for symbol in symbols)


def _cell(block: Block) -> np.ndarray | None:
    tags = [f"_cell_length_{axis}" for axis in "abc"]
    values = {tag: value for tag in tags if (value := block.value(tag))}
    lengths = [value.number(tag) for tag, value in values.items()]
    if lengths in ([], [0, 0, 0], [1, 1, 1]):
        return None
    angles = {f"_cell_angle_{name}": 90.0 for name in ("alpha", "beta", "gamma")}
    given = {tag: value.number(tag) for tag in angles if (value := block.value(tag))}
    if len(lengths) < 3:
        raise InputError(f"the cell lacks {min(set(tags) - set(values))}. Add it.")
    cell = cell_from_parameters(lengths, list((angles | given).values()))
    check_cell(cell)
    return cell


def _fill_cell(
    block: Block, symbols: list[str], sites: np.ndarray, cell: np.ndarray, formula: Formula
) -> tuple[np.ndarray, np.ndarray]:
    """Expand the sites. A symbol with two origins is settled by the formula, never guessed."""
    settings = _settings(block, cell)
    results = [expand(symbols, sites, operations, cell) for operations in settings.values()]
    if len(results) > 1:
        counts = [_composition([symbols[owner] for owner in owners]) for _, owners in results]
        pairs = zip(results, counts, strict=True)
        results = [result for result, n in pairs if formula.matches(n) and formula.fills(n)]
    if len(results) != 1:
        raise InputError(
            f"the space group has two origin choices, {' and '.join(map(repr, settings))}, and "
            "the file does not say which. Write one of these names, or list the operations."
        )
    return results[0]


def _settings(block: Block, cell: np.ndarray) -> dict[str, np.ndarray]:
    """The symmetry operations, from the most explicit statement in the file."""
    if listed := block.column(*_OPERATIONS):
        if len(listed) > MAX_OPERATIONS:
            raise InputError(
                f"{len(listed)} symmetry operations exceed the limit of {MAX_OPERATIONS}."
            )
        operations = []
        for value in listed:
            try:
                operations.append(parse_triplet(value.text))
            except InputError as error:
                raise value.line.error(str(error)) from None
        return {"listed": np.array(operations)}

    if (hall := block.value(*_HALL)) and (group := _from_hall(hall.text)) is not None:
        return {hall.text: group}
    name = block.value(*_NAME, *_NUMBER) or hall
    number = block.value(*_NUMBER)
    if name is None or (number and number.text == "1" and "unknown" in name.text.lower()):
        return {"P 1": np.eye(3, 4)[None]}
    settings = settings_named(name.text, cell)
    if not settings:
        raise name.line.error("the space group is unknown; list its symmetry operations")
    if origin := block.value(_ORIGIN):
        chosen = {k: v for k, v in settings.items() if k.endswith(f":{origin.text[0]}")}
        return chosen or settings
    return settings


def _from_hall(symbol: str) -> np.ndarray | None:
    import gemmi

    wanted = symbol.replace("_", " ").lower().split()
    for group in gemmi.spacegroup_table():
        if group.hall.lower().split() == wanted:
            return operations_of(group.operations())
    return None

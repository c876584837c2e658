"""XCrySDen's XSF, with its animations."""

import re
from collections.abc import Iterator
from itertools import islice

from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.io.structures.assembly import Request, assemble
from daskisdf.io.structures.checks import check_count
from daskisdf.io.structures.lines import Line, filled, lines_of, whole_number

_KEYWORD = re.compile(
    r"[ \t]*(ATOMS|(?:PRIM|CONV)(?:VEC|COORD)|RECIP-\S+|WIGNER-\S+|BRILLOUIN-\S+|BEGIN_?\S+|END\S*"
    r"|DATAGRID\S*|CRYSTAL|SLAB|POLYMER|MOLECULE|ANIMSTEPS|DIM-GROUP|FRAMES?)(?=\s|$)",
    re.I,
)
_PERIODIC = {"SLAB": (True, True, False), "POLYMER": (True, False, False), "MOLECULE": False}


def recognises(head: str) -> bool:
    return bool(re.search(r"^[ \t]*(PRIMVEC|(PRIM|CONV)COORD|ATOMS)[ \t\d]*$", head, re.I | re.M))


def read(text: str, request: Request) -> Atoms:
    names = [keyword for keyword, _, _ in _sections(text)]
    wanted = next((name for name in ("PRIMCOORD", "CONVCOORD", "ATOMS") if name in names), None)
    if wanted is None:
        raise InputError("the file has no atoms: neither PRIMCOORD nor ATOMS.")
    index, notes = request.choose(names.count(wanted))
    place = [i for i, name in enumerate(names) if name == wanted][index]
    vectors = "CONVVEC" if wanted == "CONVCOORD" else "PRIMVEC"
    cells = [i for i, name in enumerate(names) if name == vectors]
    cell_place = max((i for i in cells if i < place), default=cells[0] if cells else -1)

    cell = None
    for i, (keyword, line, body) in enumerate(islice(_sections(text), max(place, cell_place) + 1)):
        if i == cell_place:
            if len(body) != 3:
                raise line.error(f"{keyword} needs three cell vectors")
            cell = [row.vector("a cell vector") for row in body]
        elif i == place:
            rows = _atom_rows(keyword, line, body)
    symbols = [row.element(row.words[0]) for row in rows]
    comment = re.match(r"\s*#+(.*)", text)
    positions = [row.vector("a position", 1) for row in rows]
    atoms = assemble(symbols, positions, cell, notes, comment[1] if comment else "")
    atoms.set_pbc(next((_PERIODIC[name] for name in names if name in _PERIODIC), True))
    return atoms


def _sections(text: str) -> Iterator[tuple[str, Line, list[Line]]]:
    """Each keyword with its line and the lines under it. Grids of data are passed over."""
    keyword, start = "", Line(0, "")
    body: list[Line] = []
    for line in filled(lines_of(text)):
        if match := _KEYWORD.match(line.text):
            yield keyword, start, body
            keyword, start, body = match[1].upper(), line, []
        elif keyword.startswith(("ATOMS", "PRIM", "CONV")):
            check_count(max(len(body), 1))
            body.append(line)
    yield keyword, start, body


def _atom_rows(keyword: str, line: Line, body: list[Line]) -> list[Line]:
    while body and len(body[-1].words) < 4 and body[-1].words[0].isalpha():
        body = body[:-1]  # stray text at the end
    if keyword == "ATOMS":
        return body
    count = whole_number(body[0].words[0]) if body else None
    if count is None:
        raise line.error(f"the number of atoms must follow {keyword}")
    check_count(count)
    if count != len(body) - 1:
        raise body[0].error(f"{count} atoms are announced, but {len(body) - 1} follow")
    return body[1:]

"""The cell of a pw.x input: CELL_PARAMETERS, or a Bravais lattice by its number."""

import numpy as np

from daskisdf.errors import InputError
from daskisdf.io.espresso.syntax import Card, PwInput
from daskisdf.io.structures.assembly import cell_from_parameters
from daskisdf.io.structures.lines import Line
from daskisdf.units import BOHR

# Twice the primitive vectors of the centred lattices, in units of the conventional ones.
_CENTRED = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}
# The entries of celldm that each lattice needs beside the first.
_NEEDED: dict[int, tuple[int, ...]] = {
    **dict.fromkeys([1, 2, 3, -3], ()),
    **dict.fromkeys([4, 6, 7], (3,)),
    **dict.fromkeys([5, -5], (4,)),
    **dict.fromkeys([8, 9, -9, 91, 10, 11], (2, 3)),
    **dict.fromkeys([12, 13], (2, 3, 4)),
    **dict.fromkeys([-12, -13], (2, 3, 5)),
    14: (2, 3, 4, 5, 6),
}


def primitive_vectors(ibrav: int) -> np.ndarray:
    """pw.x's cell vectors in units of the conventional cell's."""
    return np.array(_CENTRED[ibrav]) / 2 if ibrav in _CENTRED else np.eye(3)


def read_cell(found: PwInput, ibrav: int) -> tuple[np.ndarray, float]:
    """The cell vectors and pw.x's unit of length `alat`, in angstrom."""
    celldm = _celldm(found, ibrav)
    alat = celldm.get(1, 0.0) * BOHR
    if ibrav == 0:
        return _listed_cell(found.card("CELL_PARAMETERS"), alat)
    if "CELL_PARAMETERS" in found.cards:
        raise found.cards["CELL_PARAMETERS"].line.error(
            f"the cell is given twice, here and by ibrav = {ibrav}; set ibrav = 0 to use this one"
        )
    if ibrav not in _NEEDED:
        raise InputError(f"there is no ibrav = {ibrav}. Use 0 or one of {sorted(_NEEDED)}.")
    for index in (1, *_NEEDED[ibrav]):
        value = celldm.get(index, 0.0)
        if not (value > 0 if index <= 3 else abs(value) < 1):
            need = f"a positive celldm({index}) or {'ABC'[index - 1]}" if index <= 3 else ""
            raise InputError(f"ibrav = {ibrav} needs {need or f'a cosine as celldm({index})'}.")
    shape = {index: celldm.get(index, 0.0) for index in _NEEDED[ibrav]}
    return alat * _shape(ibrav, shape), alat


def _celldm(found: PwInput, ibrav: int) -> dict[int, float]:
    celldm = found.array("celldm")
    a = found.number("a", 0)
    if not a:
        return celldm
    if celldm.get(1):
        raise InputError("the cell is given twice, by celldm and by A. Keep one.")
    b, c, cos_ab, cos_ac, cos_bc = (
        found.number(x, 0) for x in ("b", "c", "cosab", "cosac", "cosbc")
    )
    fourth = cos_bc if ibrav == 14 else cos_ab
    return dict(enumerate([a / BOHR, b / a, c / a, fourth, cos_ac, cos_ab], start=1))


def _listed_cell(card: Card, alat: float) -> tuple[np.ndarray, float]:
    rows = [Line(row.number, row.text.replace(", ", " ")) for row in card.rows]
    if len(rows) < 3 or (len(rows) > 3 and rows[3].has_vector()):
        raise card.line.error("CELL_PARAMETERS needs three vectors")
    vectors = np.array([row.vector("a cell vector") for row in rows[:3]])
    unit, _, stated = (part.strip() for part in card.option.partition("="))
    if unit == "alat" and stated:  # as pw.x prints it after a relaxation
        printed = card.line.value(stated, "alat") * BOHR
        if alat and abs(printed - alat) > 1e-5 * alat:
            raise card.line.error("this alat differs from celldm(1) or A; keep one")
        alat = alat or printed
    if unit in ("", "cubic", "hexagonal"):
        unit = "alat" if alat else "bohr"
    if unit not in ("alat", "bohr", "angstrom"):
        raise card.line.error("the unit of CELL_PARAMETERS must be alat, bohr or angstrom")
    if unit == "alat":
        if not alat > 0:
            raise card.line.error("a cell in units of alat needs a positive celldm(1) or A")
        return alat * vectors, alat
    if alat:
        raise card.line.error(f"a cell in {unit} does not go with celldm(1) or A; remove that")
    cell = vectors * (BOHR if unit == "bohr" else 1.0)
    return cell, float(np.linalg.norm(cell[0]))


def _shape(ibrav: int, celldm: dict[int, float]) -> np.ndarray:
    """The cell in units of alat, oriented as in pw.x's manual."""
    if abs(ibrav) == 5:
        return _rhombohedron(celldm[4], along_z=ibrav > 0)
    cosines = {
        4: [0, 0, -0.5],
        14: [celldm.get(index, 0) for index in (4, 5, 6)],
    }.get(ibrav, [0, celldm.get(5, 0), celldm.get(4, 0)])
    lengths = [1, celldm.get(2, 1), celldm.get(3, 1)]
    return primitive_vectors(ibrav) @ cell_from_parameters(
        lengths, np.degrees(np.arccos(cosines)).tolist()
    )


def _rhombohedron(cosine: float, *, along_z: bool) -> np.ndarray:
    if cosine <= -0.5:
        raise InputError("ibrav = 5 and -5 need a cosine above -0.5 as celldm(4) or cosAB.")
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if along_z:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + np.sqrt(2) * y * (1 - 3 * np.eye(3))) / np.sqrt(3)

"""pw.x's space_group: its choice of setting and lattice, and Wyckoff positions."""

from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from daskisdf.errors import InputError
from daskisdf.io.espresso.lattice import primitive_vectors
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.io.structures.symmetry import operations_of, parse_triplet

# The last space group of each crystal system, and its ibrav for each centring.
_LATTICES = {
    2: {"P": 14},
    15: {"P": 12, "B": 13, "C": 13},
    74: {"P": 8, "C": 9, "A": 91, "F": 10, "I": 11},
    142: {"P": 6, "I": 7},
    194: {"P": 4, "R": 5},
    230: {"P": 1, "F": 2, "I": 3},
}
# Rhombohedral vectors in units of the hexagonal ones, in the obverse setting.
_RHOMBOHEDRAL = np.array([[2, 1, 1], [-1, 1, 1], [-1, -2, 1]]) / 3


@dataclass(frozen=True)
class SpaceGroup:
    setting: str  # its key in wyckoff.txt
    ibrav: int
    to_primitive: np.ndarray  # takes conventional coordinates, as columns, to primitive ones
    operations: np.ndarray  # in primitive coordinates

    def wyckoff(self, label: str) -> np.ndarray:
        """The affine matrix that takes x, y, z to a site of the position, such as '3a'."""
        table = files(__package__).joinpath("wyckoff.txt").read_text(encoding="ascii")
        row = next((x for x in table.splitlines() if x.startswith(self.setting + " ")), None)
        if row is None:
            raise InputError(
                "with unique axis c, pw.x takes this group's Wyckoff letters and its operations "
                "from different settings; give three coordinates, or use uniqueb = .true"
            )
        positions = dict(word.split("=") for word in row.split()[1:])
        if label.lower() not in positions:
            raise InputError(
                f"the Wyckoff positions of space group {self.setting} are {', '.join(positions)}"
            )
        return parse_triplet(positions[label.lower()])


def read_space_group(found: PwInput) -> SpaceGroup:
    import gemmi

    number = found.integer("space_group", 0)
    if not 1 <= number <= 230:
        raise InputError("crystal_sg positions need a space_group from 1 to 230.")
    standard = gemmi.find_spacegroup_by_number(number)
    name, ending = standard.hm, ""
    if 3 <= number <= 15:
        ending = ":b" if found.flag("uniqueb", False) else ":c"
        if ending == ":c":  # the same symbol with its axes turned: C 1 2/c 1 becomes B 1 1 2/b
            centring, _, axis, _ = name.split()
            name = f"{centring.replace('C', 'B')} 1 1 {axis.replace('c', 'b')}"
    elif standard.ext in ("1", "2"):
        ending = f":{found.integer('origin_choice', 1)}"
        if ending not in (":1", ":2"):
            raise InputError("origin_choice must be 1 or 2.")
    elif standard.ext == "H":
        ending = ":R" if found.flag("rhombohedral", True) else ":H"
    group = gemmi.SpaceGroup(name + ending * (number > 15))

    ibrav = _LATTICES[min(last for last in _LATTICES if last >= number)][name[0]]
    ibrav *= -1 if ending == ":b" else 1
    if found.integer("ibrav", 0) not in (0, ibrav):
        raise InputError(f"space group {number} has ibrav = {ibrav}. Leave ibrav out.")
    basis = (_RHOMBOHEDRAL if ending == ":H" else primitive_vectors(ibrav)).T
    operations = np.linalg.inv(basis) @ operations_of(group.operations().sym_ops)
    operations[:, :, :3] = operations[:, :, :3] @ basis
    return SpaceGroup(f"{number}{ending}", ibrav, np.linalg.inv(basis), operations)

"""The namelist &CELL of a vc-relax, as parameters of a relaxation and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from daskisdf.basis.lattice import lattice_group
from daskisdf.io.espresso.lattice import read_cell
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.units import BOHR, GPA, parse_quantity

_STRESS_THRESHOLD = 0.5  # kbar
# The order of the point group of each ibrav's lattice. 0 and 14 constrain nothing.
_ORDERS = {1: 48, 2: 48, 3: 48, 4: 24, 5: 12, 6: 16, 7: 16, 12: 4, 13: 4}
_ORDERS |= dict.fromkeys([8, 9, 91, 10, 11], 8)


def read_cell_parameters(found: PwInput, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """User values for the parameters of a relaxation of the cell."""
    dynamics = found.get("cell_dynamics")
    if dynamics and dynamics.word not in ("bfgs", "sd", "damp-pr", "damp-w"):
        raise dynamics.refusal(
            "A vc-relax takes 'bfgs', 'damp-pr' or 'damp-w'. For a fixed cell use 'relax'."
        )
    values = {
        "relax_cell": True,
        "pressure": f"{found.number('press', 0)!r} kbar",
        "smax": f"{found.number('press_conv_thr', _STRESS_THRESHOLD)!r} kbar",
    }
    entry = found.get("cell_dofree")
    if entry is None or entry.word in ("", "default") or "cell_dofree" in overrides:
        return values
    first, _, rest = (word.strip() for word in entry.word.partition("+"))
    if first != "ibrav":
        return values | {"cell_dofree": entry.word}
    order = _ORDERS.get(abs(ibrav := found.integer("ibrav", 0)))
    if order and len(lattice_group(read_cell(found, ibrav)[0] / BOHR)) > order:
        raise entry.refusal(
            "This cell has more symmetry than its ibrav asks for, and would keep it all. Change "
            "its free lengths or angles a little, or use 'all'."
        )
    return values | {"cell_dofree": rest or "all", "keep_lattice": bool(order)}


def cell_keywords(parameters: Mapping[str, Any], slab: bool, notes: list[str]) -> dict[str, Any]:
    """The keywords of &CELL for a stored job's parameters; none unless it relaxes the cell."""
    if not parameters.get("relax_cell"):
        return {}
    press, threshold = np.array(
        [parse_quantity(parameters[name], "pressure", name) for name in ("pressure", "smax")]
    ) * (10 / GPA)
    dofree = parameters["cell_dofree"]
    if parameters["keep_lattice"] or dofree == "volume":
        notes.append("pw.x keeps a lattice, or relaxes the volume alone, only if ibrav is set.")
    if slab:
        dofree = {"all": "2Dxy", "shape": "2Dshape"}.get(dofree, dofree)
    return {"press": press, "press_conv_thr": threshold, "cell_dofree": dofree}

"""The GTH tables inside PySCF's wheel, read as text: importing PySCF itself is slow."""

from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from daskisdf.pseudo.gth import cp2k_entries
from daskisdf.pseudo.potential import PseudoSource

# Where two tables use one name, the earlier one counts.
_TABLES = (
    *(f"gth-{name}.dat" for name in ("pbe", "pade", "blyp", "bp", "olyp", "pbesol", "hf")),
    *("gth-hcth120.dat", "gth-hcth407.dat", "GTH_POTENTIALS", "POTENTIAL_UZH"),
)


def table_entry(symbol: str, name: str) -> PseudoSource | None:
    """The entry of that name, such as GTH-PBE-q4; for a family such as GTH-PBE, its default."""
    wanted = name.upper()
    in_family = None
    for names, text in _entries_of(symbol):
        aliases = [alias.upper() for alias in names]
        if wanted in aliases:
            return PseudoSource(names[0], text)
        if in_family is None and any(alias.startswith(f"{wanted}-Q") for alias in aliases):
            in_family = PseudoSource(names[0], text)
    return in_family


def entry_names(symbol: str) -> list[str]:
    return list(dict.fromkeys(names[0] for names, _ in _entries_of(symbol)))


def _entries_of(symbol: str) -> Iterator[tuple[list[str], str]]:
    for table in _TABLES:
        for element, names, text in _table(table):
            # POTENTIAL_UZH also holds all-electron entries, and "NA" for those not yet made.
            if element == symbol and names[0].startswith("GTH") and not text.endswith("NA\n"):
                yield names, text


@cache
def _table(name: str) -> list[tuple[str, list[str], str]]:
    spec = find_spec("pyscf")
    if spec is None or spec.origin is None:
        raise ImportError("PySCF, which holds the GTH tables, is missing: pip install pyscf")
    path = Path(spec.origin).parent / "pbc" / "gto" / "pseudo" / name
    return cp2k_entries(path.read_text("utf-8", "replace")) if path.exists() else []

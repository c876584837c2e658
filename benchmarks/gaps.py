"""HSE06 gaps of six semiconductors beside pw.x's: python -m benchmarks.gaps [COLUMN...] [NAME...]

Both programs read the same input. Each run is recorded in data/gaps.json as it ends, and one that
is there is not repeated unless its input has changed. The table goes to docs/validation.md.
"""

import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.espresso import gth_text
from benchmarks.markdown import DOCS, fill, table

DATA = Path(__file__).parent / "data" / "gaps.json"
# The elements, the lattice constant in angstrom, and the cutoff in Ry.
CRYSTALS = {
    "C": ("C", "C", 3.567, 80),
    "Si": ("Si", "Si", 5.431, 30),
    "Ge": ("Ge", "Ge", 5.658, 36),
    "SiC": ("Si", "C", 4.358, 70),
    "AlP": ("Al", "P", 5.463, 36),
    "AlAs": ("Al", "As", 5.661, 30),
}
# The flags of daskisdf in each column. The last two show what the input leaves unconverged.
COLUMNS = {
    "pw.x": None,
    "daskisdf": "",
    "q-mesh": "--qpts 6 6 6",
    "cutoff": "--ecut {higher}Ry --exchange-cutoff {twice}Ry",
}
_INPUT = """\
&control
  pseudo_dir = '.', outdir = '.', disk_io = 'none'
/
&system
  ibrav = 2, A = {length}, nat = 2, ntyp = {kinds}, nbnd = 8
  ecutwfc = {cutoff}, ecutfock = {twice}
  input_dft = 'hse', nqx1 = 3, nqx2 = 3, nqx3 = 3, x_gamma_extrapolation = .false.
/
&electrons
  conv_thr = 1d-8, diago_full_acc = .true.
/
ATOMIC_SPECIES
{species}
ATOMIC_POSITIONS alat
{first} 0 0 0
{second} 0.25 0.25 0.25
K_POINTS automatic
6 6 6 0 0 0
"""


def files_of(name: str) -> dict[str, str]:
    first, second, length, cutoff = CRYSTALS[name]
    symbols = list(dict.fromkeys([first, second]))
    text = _INPUT.format(
        length=length,
        kinds=len(symbols),
        cutoff=cutoff,
        twice=2 * cutoff,
        species="\n".join(f"{symbol} 0 {symbol}.gth" for symbol in symbols),
        first=first,
        second=second,
    )
    return {"pw.in": text} | {f"{symbol}.gth": gth_text(symbol) for symbol in symbols}


def flags_of(name: str, column: str) -> list[str]:
    higher = 1.5 * CRYSTALS[name][3]
    return (COLUMNS[column] or "").format(higher=higher, twice=2 * higher).split()


def gap_of(name: str, column: str) -> float:
    """In eV, between the band edges on the k-mesh."""
    command, environment = ["pw.x", "-in", "pw.in"], {"OMP_NUM_THREADS": "1"}
    if column != "pw.x":
        command = [sys.executable, "-m", "daskisdf", "run", "pw.in", "--json"]
        command, environment = command + flags_of(name, column), {}
    with tempfile.TemporaryDirectory() as folder:
        for file, text in files_of(name).items():
            Path(folder, file).write_text(text)
        done = subprocess.run(
            command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
        )
    if done.returncode or (column == "pw.x" and "!!" not in done.stdout):
        sys.exit(f"{name} failed in {column}:\n{done.stdout[-1500:]}{done.stderr[-1500:]}")
    if column != "pw.x":
        return json.loads(done.stdout)["gap_eV"]
    top, bottom = re.findall(r"lowest unoccupied level \(ev\): +(\S+) +(\S+)", done.stdout)[-1]
    return float(bottom) - float(top)


def fingerprint(name: str, column: str) -> str:
    described = json.dumps([files_of(name), flags_of(name, column)])
    return hashlib.sha256(described.encode()).hexdigest()[:12]


def table_of(records: dict) -> str:
    rows = []
    for name, (*_, length, cutoff) in CRYSTALS.items():
        found = records.get(name, {})
        gaps = {
            column: found[column]["gap_eV"]
            for column in found
            if found[column]["input"] == fingerprint(name, column)
        }
        cells = [f"{gaps[column]:.4f}" if column in gaps else "" for column in COLUMNS]
        is_compared = {"pw.x", "daskisdf"} <= gaps.keys()
        difference = f"{1000 * (gaps['daskisdf'] - gaps['pw.x']):z.1f}" if is_compared else ""
        rows.append([name, f"{length}", f"{cutoff}", *cells[:2], difference, *cells[2:]])
    titles = "Crystal | a, Å | Cutoff, Ry | `pw.x` | daskisdf | Difference, meV"
    return table(f"{titles} | With the full q-mesh | With 1.5 times the cutoff", rows)


def main(words: list[str]) -> None:
    if unknown := set(words) - {*CRYSTALS, *COLUMNS}:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join([*COLUMNS, *CRYSTALS])}.")
    records = json.loads(DATA.read_text()) if DATA.exists() else {}
    for column in [each for each in COLUMNS if each in words] or COLUMNS:
        for name in [each for each in CRYSTALS if each in words] or CRYSTALS:
            found, mark = records.setdefault(name, {}), fingerprint(name, column)
            if found.get(column, {}).get("input") != mark:
                found[column] = {"gap_eV": round(gap_of(name, column), 5), "input": mark}
                DATA.write_text(json.dumps(records, indent=1) + "\n")
                print(name, column, found[column]["gap_eV"], flush=True)
    fill(DOCS / "validation.md", {"gaps": table_of(records)})


if __name__ == "__main__":
    main(sys.argv[1:])

"""Compute functionals.json with pw.x 7.5: python tests/data/make_functional_references.py [NAME...]

pw.x has neither revPBE0 nor HSEsol. Each differs from a hybrid that it has in a few constants, so
those cases run a temporary copy of the program in which just these constants are replaced.
"""

import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from make_references import grid_and_results, run_pwx

PATH = Path(__file__).with_name("functionals.json")
SIC = """CELL_PARAMETERS angstrom
0.066 2.2 2.156
2.244 -0.044 2.2
2.134 2.266 0.044
ATOMIC_POSITIONS crystal
Si 0.02 0.01 0
C 0.275 0.25 0.255"""
# Three electrons up and two down, in a cell without vacuum.
CH = """CELL_PARAMETERS angstrom
2.5 0.1 0
0.2 2.7 0
0 -0.3 2.9
ATOMIC_POSITIONS angstrom
C 0.1 0.2 0.3
H 0.7 0.9 1.0"""
# The total density is flat at points of the grid where neither spin's is.
H2 = """CELL_PARAMETERS angstrom
4 0 0
0 4 0
0 0 4
ATOMIC_POSITIONS crystal
H1 0 0 0
H2 0.5 0.5 0.5"""
SPIN = "nspin = 2, tot_magnetization = 1"
OPPOSED = "nspin = 2, tot_magnetization = 0, starting_magnetization = 0.9, -0.9"
D3, D3BJ = "vdw_corr = 'grimme-d3'", "vdw_corr = 'grimme-d3', dftd3_version = 4"
HSESOL = "exx_fraction = 0.25, screening_parameter = 0.11"
# The atoms, input_dft, further keywords, and our xc where pw.x is altered to give it.
CASES = {
    "pbesol": (SIC, "pbesol", "", None),
    "pbesol-spin": (CH, "pbesol", SPIN, None),
    "revpbe": (SIC, "revpbe", "", None),
    "revpbe-spin": (CH, "revpbe", SPIN, None),
    "blyp": (SIC, "blyp", "", None),
    "blyp-spin": (CH, "blyp", SPIN, None),
    "blyp-antiferromagnet": (H2, "blyp", OPPOSED, None),
    "b3lyp5": (SIC, "b3lyp", "", None),
    "b3lyp5-spin": (CH, "b3lyp", SPIN, None),
    "b3lyp5-fraction": (SIC, "b3lyp", "exx_fraction = 0.15", None),
    "b3lyp-v1r": (SIC, "b3lyp-v1r", "", None),
    "b3lyp-v1r-spin": (CH, "b3lyp-v1r", SPIN, None),
    "revpbe0": (SIC, "pbe0", "", "revPBE0"),
    "revpbe0-spin": (CH, "pbe0", SPIN, "revPBE0"),
    "hsesol": (SIC, "pbesol-ah", HSESOL, "HSEsol"),
    "hsesol-spin": (CH, "pbesol-ah", f"{HSESOL}, {SPIN}", "HSEsol"),
    "pbe-d3": (SIC, "pbe", D3, None),
    "revpbe-d3bj": (SIC, "revpbe", D3BJ, None),
    "blyp-d3bj-pairs": (SIC, "blyp", f"{D3BJ}, dftd3_threebody = .false.", None),
    "hse06-d3": (SIC, "hse", D3, None),
}
SEMILOCAL = ("pbe", "pbesol", "revpbe", "blyp")


def input_text(atoms, name, keywords):
    labels = re.findall(r"^([A-Z][a-z]?\d?) ", atoms, re.MULTILINE)
    species = "\n".join(f"{label} 0 {label.rstrip('12')}.gth" for label in labels)
    return f"""&control
  pseudo_dir = '.', outdir = '.', tprnfor = .true., tstress = .{name in SEMILOCAL}.
/
&system
  ibrav = 0, nat = 2, ntyp = 2, ecutwfc = 20, nbnd = {1 if atoms == H2 else 4}, nosym = .true.
  input_dft = '{name}', x_gamma_extrapolation = .false.
  {keywords}
/
&electrons
  conv_thr = 1d-12, diago_full_acc = .true., electron_maxstep = 300
/
ATOMIC_SPECIES
{species}
{atoms}
K_POINTS gamma
"""


def altered(program, xc):
    """The bytes of pw.x, with 'pbe0' made revPBE0 or 'pbesol-ah' made HSEsol."""
    if xc == "revPBE0":  # kappa of PBE, revPBE, PBEsol and Q2D, in pbex
        return _replaced(program, [0.804, 1.245, 0.804, 0.804], [1.245, 1.245, 0.804, 0.804])
    # Each of the hole's 15 coefficients has eight fits, in wggax_analy_erfc. The second is that of
    # 'pbesol-ah', and the last is Henderson, Janesko and Scuseria's for PBEsol.
    for last in (
        *(0.0047333, 0.0403304, -0.0574615, 0.0435395, -0.0216251, 0.0063721, 8.52056, -13.9885),
        *(9.28583, -3.27287, 0.843499, -0.235543, 0.0847074, -0.0171561, 0.0050552),
    ):
        end = program.index(np.float64(last).tobytes()) + 8
        fits = np.frombuffer(program[end - 64 : end])
        program = _replaced(program, fits, [fits[0], last, *fits[2:]])
    return program


def _replaced(program, old, new):
    assert program.count(np.array(old).tobytes()) == 1
    return program.replace(np.array(old).tobytes(), np.array(new).tobytes())


def compute(name, scratch):
    *case, xc = CASES[name]
    text, environment = input_text(*case), dict(os.environ)
    if xc:
        program = Path(shutil.which("pw.x")).resolve()
        (scratch / "pw.x").write_bytes(altered(program.read_bytes(), xc))
        (scratch / "pw.x").chmod(0o755)
        os.environ["PATH"] = f"{scratch}{os.pathsep}{os.environ['PATH']}"
        os.environ["LD_LIBRARY_PATH"] = str(program.parents[1] / "lib")
    try:
        grid, results = grid_and_results(*run_pwx(text, scratch))
    finally:
        os.environ.clear()
        os.environ.update(environment)
    kept = ("free_energy_Ha", "forces_Ha_per_bohr", "eigenvalues_Ha", "stress_Ha_per_bohr3")
    overrides = {"grid": grid} | ({"xc": xc} if xc else {})
    return {"input": text, "overrides": overrides} | {k: results[k] for k in kept if k in results}


if __name__ == "__main__":
    cases = json.loads(PATH.read_text()) if PATH.exists() and sys.argv[1:] else {}
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            cases[name] = compute(name, Path(scratch))
        rows = (f"{json.dumps(key)}: {json.dumps(case)}" for key, case in cases.items())
        PATH.write_text("{\n" + ",\n".join(rows) + "\n}\n")

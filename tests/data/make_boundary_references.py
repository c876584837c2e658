"""Run pw.x 7.5 on the inputs in boundaries/.

PYTHONPATH=tests python tests/data/make_boundary_references.py [NAME...]
"""

import json
import sys
import tempfile
from pathlib import Path

from make_references import grid_and_results, run_pwx
from upf_files import upf_text

FOLDER = Path(__file__).parent / "boundaries"

if __name__ == "__main__":
    for name in sys.argv[1:] or [path.stem for path in sorted(FOLDER.glob("*.in"))]:
        with tempfile.TemporaryDirectory() as scratch:
            for symbol in ("Si", "C"):  # with its 2D cutoff, pw.x takes no GTH file
                Path(scratch, f"{symbol}.upf").write_text(upf_text(symbol))
            outputs = run_pwx((FOLDER / f"{name}.in").read_text(), Path(scratch))
        (FOLDER / f"{name}.json").write_text(json.dumps(grid_and_results(*outputs)[1]) + "\n")

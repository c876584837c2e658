"""Run the scripts of the paper's seven results, the cheapest first.

Takes the flags that they share: --size, --output, --workers, --scheduler and --cluster.
"""

import runpy
import sys
from pathlib import Path

SCRIPTS = ("points", "timing", "accuracy", "selection", "drift", "water", "quartz")

if __name__ == "__main__":
    if {"-h", "--help"} & set(sys.argv):
        print(__doc__)
    else:
        for name in SCRIPTS:
            runpy.run_path(str(Path(__file__).with_name(f"{name}.py")), run_name="__main__")

"""Measure rows of the benchmark, and rewrite the tables and the plot in the docs after each."""

import argparse
import datetime
import json
import sys
import time
import traceback
from pathlib import Path

from benchmarks import report
from benchmarks.cases import DATA
from benchmarks.rows import OURS, ROWS, THEIRS, WARM_UP, Options

RESULTS = DATA / "results.json"


def main() -> int:
    given = _arguments()
    programs = (given.only,) if given.only else (OURS, THEIRS)
    results = json.loads(given.results.read_text()) if given.results.exists() else {}
    options = Options(programs, given.patience, given.steps, given.pw_steps, given.mts, results)
    failed = []
    for name in [] if given.tables else given.rows or ROWS:
        saved, start = results.setdefault(name, {}), time.perf_counter()
        try:
            for part, measured in ROWS[name](options, saved):
                stamp = {"date": datetime.date.today().isoformat(), "machine": report.machine()}
                saved[part] = measured | stamp
                _save(results, given.results)
                print(f"{name}: {part} saved after {time.perf_counter() - start:.0f} s", flush=True)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        print(*report.lines_of(name, results), sep="\n", flush=True)
        if given.results == RESULTS:
            report.write(results)
    if given.results == RESULTS:
        report.write(results)
    print("", *report.tables(results).values(), sep="\n\n")
    if failed:
        print(f"\nFailed, and left as they were: {' '.join(failed)}")
    return bool(failed)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"default: all of {', '.join(ROWS)}")
    add("--only", choices=(OURS, THEIRS), help="keep the other program's saved figures")
    add("--patience", type=float, help="stop a pw.x SCF at this many times our time")
    add("--steps", type=int, default=12, help=f"ours in dynamics; {WARM_UP} are not timed (12)")
    add("--pw-steps", type=int, default=3, help="pw.x's steps after its first SCF (3)")
    add("--mts", type=int, default=6, help="steps to a hybrid force in md-mts (6)")
    add("--results", type=Path, default=RESULTS, help="save here, and leave the docs alone")
    add("--tables", action="store_true", help="measure nothing; rewrite the tables")
    given = parser.parse_args()
    if unknown := [name for name in given.rows if name not in ROWS]:
        parser.error(f"no row is named {', '.join(unknown)}; there are {', '.join(ROWS)}")
    if min(given.steps - WARM_UP, given.pw_steps, given.mts) < 1:
        parser.error(f"--steps must be over {WARM_UP}, and --pw-steps and --mts 1 or more")
    return given


def _save(results: dict, path: Path) -> None:
    """One row a line, for short diffs; and never half a file."""
    rows = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in results.items() if row)
    draft = path.with_suffix(".new")
    draft.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    draft.replace(path)


if __name__ == "__main__":
    sys.exit(main())

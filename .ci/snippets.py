"""Run the manual's blocks that are marked `<!-- run -->`, each page's in a folder of its own."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from manual import PAGES, ROOT, blocks

INTERPRETERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}


def run_page(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "examples", Path(folder) / "examples")
        for block in blocks(page):
            if not block.is_run:
                continue
            started = time.perf_counter()
            command = [*INTERPRETERS[block.language], block.code]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
            if done.returncode:
                sys.exit(f"{page.name} failed on\n{block.code}\n{done.stdout}{done.stderr}")
            print(
                f"{time.perf_counter() - started:5.1f} s {page.name}: {block.code.splitlines()[0]}"
            )


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]) if sys.argv[1:] else PAGES:
        run_page(page)

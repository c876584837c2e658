"""The code blocks of the README and the manual."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_BLOCK = re.compile(r"^(<!-- run -->\n+)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    language: str
    code: str
    is_run: bool


def blocks(page):
    found = _BLOCK.findall(page.read_text(encoding="utf-8"))
    shells = dict.fromkeys(["bash", "shell"], "sh")
    return [Block(shells.get(kind, kind), code, bool(mark)) for mark, kind, code in found]

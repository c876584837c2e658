"""Tables, and their places in the docs."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
README = Path(__file__).with_name("README.md")
Cells = Sequence[str]


def fill(page: Path, parts: Mapping[str, str]) -> None:
    """Put each part between <!-- NAME --> and <!-- /NAME -->."""
    text = page.read_text()
    for name, part in parts.items():
        before, rest = text.split(f"<!-- {name} -->")
        after = rest.split(f"<!-- /{name} -->")[1]
        text = f"{before}<!-- {name} -->\n\n{part}\n\n<!-- /{name} -->{after}"
    page.write_text(text)


def table(titles: str, rows: Iterable[Cells]) -> str:
    heads, rows = titles.split(" | "), list(rows)
    lines = map(line, [heads, ["---"] * len(heads), *rows])
    return "\n".join(lines) if rows else "Not measured yet."


def line(cells: Cells) -> str:
    return f"| {' | '.join(cells)} |"

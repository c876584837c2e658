"""What a report holds, and its HTML. Every value is escaped, and the page can load nothing."""

from dataclasses import dataclass
from importlib.resources import files

import jinja2

SIGNATURE = '<meta name="generator" content="daskisdf report">'  # at the top of page.html


@dataclass(frozen=True)
class Headline:
    label: str
    value: str
    unit: str = ""


@dataclass(frozen=True)
class Panel:
    title: str
    image: str
    caption: str
    headlines: tuple[Headline, ...] = ()
    warning: str = ""


@dataclass(frozen=True)
class Table:
    """The first of `rows` has the headings, if any. The row named `strong` stands out."""

    title: str
    rows: list[list[str]]
    caption: str = ""
    strong: str = ""


def render(**contents: object) -> str:
    """The HTML of page.html, which must be given a value for each name that it uses."""
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.from_string(template).render(contents)

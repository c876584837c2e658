"""What a report holds, and its HTML. Every value is escaped, and the page can load nothing."""

from collections.abc import Mapping, Sequence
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
class Page:
    """A whole report. `omitted` says why panels are missing; `atoms` is a table, head first."""

    title: str
    subtitle: str
    warnings: Sequence[str]
    headlines: Sequence[Headline]
    panels: Sequence[Panel]
    omitted: Sequence[str]
    tables: Mapping[str, Mapping[str, str]]
    atoms: Sequence[Sequence[str]]

    def html(self) -> str:
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        return environment.from_string(template).render(vars(self))

"""The syntax of CIF: data blocks of tags and loops.

Files from many programs break the standard in harmless ways (no block name, repeated tags,
names with spaces and no quotes), which strict parsers refuse. Each value keeps its line.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from daskisdf.io.structures.lines import Line, check_whole, lines_of

MAX_VALUES = 5_000_000
_TOKEN = re.compile(r"""#.*|'(.{0,999}?)'(?=\s|$)|"(.{0,999}?)"(?=\s|$)|(\S+)""")


@dataclass(frozen=True, slots=True)
class Value:
    text: str
    line: Line

    @property
    def known(self) -> bool:
        return self.text not in ("?", ".", "")

    def number(self, what: str) -> float:
        """The number without its uncertainty in parentheses. Fractions are read too."""
        word = re.sub(r"\(\d*\)?$", "", self.text.strip())
        if fraction := re.fullmatch(r"([+-]?[0-9]{1,6})/([1-9][0-9]{0,5})", word):
            return int(fraction[1]) / int(fraction[2])
        return self.line.value(word, what)


@dataclass(frozen=True)
class Block:
    """A data block. Tags are in lower case, with mmCIF's dots turned into underscores."""

    columns: dict[str, list[Value]] = field(default_factory=dict)
    faults: dict[str, tuple[Line, str]] = field(default_factory=dict)
    name: str = ""

    def column(self, *tags: str) -> list[Value]:
        """The values of the first of `tags` that has any. A fault counts only if it is used."""
        for tag in tags:
            if tag in self.faults:
                line, problem = self.faults[tag]
                raise line.error(problem)
            if any(value.known for value in self.columns.get(tag, ())):
                return self.columns[tag]
        return []

    def value(self, *tags: str) -> Value | None:
        return next(iter(self.column(*tags)), None)


def parse_blocks(text: str) -> list[Block]:
    check_whole(text)
    blocks = [Block()]
    tags: list[Value] = []
    values: list[Value] = []
    looping = False
    for count, (token, quoted) in enumerate(_tokens(text)):
        if count == MAX_VALUES:
            raise token.line.error(f"the limit for a CIF is {MAX_VALUES} values; delete long loops")
        word = "" if quoted else token.text.lower()
        if not word.startswith(("_", "loop_", "data_")):
            values.append(token)
            continue
        empty_loop = word.startswith("_cell") and tags and not tags[0].text.startswith("_cell")
        if values or empty_loop or not looping or word[0] != "_":
            _store(blocks[-1], tags, values, looping)
            tags, values, looping = [], [], word.startswith("loop_")
        if word.startswith("data_"):
            blocks.append(Block(name=token.text[len("data_") :]))
        elif word[0] == "_":
            tags.append(Value(word.replace(".", "_"), token.line))
    _store(blocks[-1], tags, values, looping)
    return blocks


def _tokens(text: str) -> Iterator[tuple[Value, bool]]:
    """Each token, and whether it was quoted."""
    lines = lines_of(text)
    for line in lines:
        if line.text.startswith(";"):
            parts = [line.text[1:]]
            for closing in lines:
                if closing.text.startswith(";"):
                    break
                parts.append(closing.text)
            else:
                raise line.error("the text that this ';' opens is never closed by another")
            yield Value(" ".join(parts).strip(), line), True
            line = Line(closing.number, closing.text[1:])
        for match in _TOKEN.finditer(line.text):
            if match.lastindex:
                yield Value(match[match.lastindex], line), match.lastindex < 3


def _store(block: Block, tags: list[Value], values: list[Value], looping: bool) -> None:
    if not tags or not values:
        return
    if not looping:
        same_line = [value.text for value in values if value.line == values[0].line]
        values = [Value(" ".join(same_line), values[0].line)]
    elif tags[-1].text.endswith("_xyz") and len(tags) <= 2:
        values = _join_operations(values, len(tags))
    for index, tag in enumerate(tags):
        column = values[index :: len(tags)]
        earlier = [value.text for value in block.columns.get(tag.text, ()) if value.known]
        if len(values) % len(tags):
            problem = f"the loop of {len(tags)} columns that ends here has an incomplete row"
            block.faults[tag.text] = values[-1].line, problem
        elif earlier and earlier != [value.text for value in column]:
            block.faults[tag.text] = tag.line, f"{tag.text} is given twice; keep one"
        block.columns[tag.text] = column


def _join_operations(values: list[Value], width: int) -> list[Value]:
    """Mend operations written with spaces and without quotes: x, y, z."""
    joined: list[Value] = []
    for value in values:
        unfinished = joined and len(joined) % width == 0 and joined[-1].line == value.line
        if unfinished and (joined[-1].text.count(",") < 2 or joined[-1].text.endswith(",")):
            joined[-1] = Value(joined[-1].text + value.text, value.line)
        else:
            joined.append(value)
    return joined

"""The sections, attributes and numbers of a UPF file. What is amiss raises ValueError.

Version 1 is no XML and version 2 often not well-formed, so sections are found by their tags.
"""

import re

import numpy as np

_ATTRIBUTES = r"""(?:"[^"]*"|'[^']*'|[^>"'])*"""


def header_of(text: str) -> dict[str, str]:
    """The attributes of version 2, into which the lines of version 1 are translated."""
    attributes, body = section(text, "PP_HEADER")
    if attributes:
        return attributes
    lines = [line for line in body.splitlines() if line.strip()]
    if len(lines) < 11 or len(lines[10].split()) < 2:
        raise ValueError("its PP_HEADER is incomplete")
    rows = {"element": 1, "pseudo_type": 2, "core_correction": 3, "z_valence": 5, "mesh_size": 9}
    return {key: lines[row].split()[0] for key, row in rows.items()} | {
        "functional": " ".join(re.split("(?i)exchange", lines[4])[0].split()[:4]),
        "number_of_proj": lines[10].split()[1],
        "version_1": "T",
    }


def without_comments(text: str) -> str:
    return re.sub(r"(?is)<PP_INFO>.*?</PP_INFO>|<!--.*?-->", "", text)


def sections(text: str, tag: str) -> list[tuple[dict[str, str], str]]:
    name = re.escape(tag)
    pattern = rf"(?is)<{name}(\s{_ATTRIBUTES}?)?(?:/>|>([^<]*)</{name}\s*>)"
    pair = r"""(\w+)\s*=\s*(["'])(.*?)\2"""
    return [
        ({key.lower(): value.strip() for key, _, value in re.findall(pair, head, re.DOTALL)}, body)
        for head, body in re.findall(pattern, text)
    ]


def section(text: str, tag: str) -> tuple[dict[str, str], str]:
    found = sections(text, tag)
    if not found:
        raise ValueError(f"its {tag} is missing or cut short")
    return found[0]


def array(text: str, tag: str, size: int) -> np.ndarray:
    values = floats(section(text, tag)[1], tag)
    if len(values) != size:
        raise ValueError(f"its {tag} holds {len(values)} numbers, not {size}")
    return values


def leading(text: str, count: int, tag: str) -> np.ndarray:
    values = floats(" ".join(text.split()[:count]), tag)
    if len(values) != count:
        raise ValueError(f"its {tag} is incomplete")
    return values


def floats(text: str, tag: str) -> np.ndarray:
    # Fortran writes D for E, and leaves the letter out of an exponent of three digits.
    text = re.sub(r"(?<=\d)(?=[-+]\d{3}(?![\d.]))", "e", text.lower().replace("d", "e"))
    try:
        values = np.array(text.replace(",", " ").split(), dtype=float)
    except ValueError:
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise ValueError(f"its {tag} holds something that is not a number")
    return values


def number(attributes: dict[str, str], key: str) -> float:
    if not attributes.get(key):
        raise ValueError(f"it does not give {key}")
    return float(leading(attributes[key], 1, key)[0])


def is_true(attributes: dict[str, str], key: str) -> bool:
    value = attributes.get(key, "F").strip(".").upper()
    if not value.startswith(("T", "F")):
        raise ValueError(f"its {key} is neither true nor false")
    return value.startswith("T")

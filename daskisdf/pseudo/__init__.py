"""Norm-conserving pseudopotentials: where they come from, and their transforms. Private."""

from daskisdf.pseudo.hints import with_plain_cutoff
from daskisdf.pseudo.potential import ProjectorShell, Pseudopotential, PseudoSource
from daskisdf.pseudo.sources import find_sources, named_source, parse

__all__ = [
    "ProjectorShell",
    "PseudoSource",
    "Pseudopotential",
    "find_sources",
    "named_source",
    "parse",
    "with_plain_cutoff",
]

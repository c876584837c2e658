"""One self-contained HTML page about a run."""

from pathlib import Path

from daskisdf.analysis.frames import Store
from daskisdf.analysis.output import staged
from daskisdf.analysis.report.page import SIGNATURE


def write_report(
    store: Store,
    out: Store,
    *,
    skip: str | float = 0,
    compute: bool | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the results, plots and settings of a run to the HTML file `out`, and return its path.

    The first `skip` of dynamics (such as "1 ps", or a number in fs) is left out of the plots and
    averages. The bands, gap and projected states of an SCF or a relaxation are computed if each
    takes under about a minute of one core; `compute` forces or forbids them. An earlier report is
    replaced; any other file only with `overwrite`.
    """
    from daskisdf.analysis.report.contents import html  # matplotlib is slow to load

    out = Path(out).expanduser()
    with staged(out, store, overwrite=overwrite or _is_report(out)) as draft:
        # A file name that is not valid UTF-8 must not cost the report.
        draft.write_text(html(store, skip, compute), encoding="utf-8", errors="replace")
    return out


def _is_report(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return SIGNATURE.encode() in file.read(200)
    except OSError:
        return False

"""How a command ends: its exit status, and a failure as one plain message."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import click

from daskisdf.cli.terminal import Terminal
from daskisdf.errors import ConvergenceError, InputError

BAD_INPUT = 2
NOT_CONVERGED = 3
FRAMES_FAILED = 4  # of label, which has done all the others
STOPPED = 75  # EX_TEMPFAIL: the run is whole at a checkpoint, and `resume` continues it
INTERRUPTED = 130

_STATUS = {BAD_INPUT: "refused", NOT_CONVERGED: "unconverged", INTERRUPTED: "interrupted"}


@contextmanager
def tidy_ending(terminal: Terminal) -> Iterator[None]:
    """Turn errors into messages and statuses. Only a fault of the program leaves a traceback."""
    try:
        yield
    except click.exceptions.Exit:
        raise
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "daskisdf"
        _fail(terminal, BAD_INPUT, f"{error.format_message()}\nSee `{command} --help`.")
    except InputError as error:
        _fail(terminal, BAD_INPUT, str(error))
    except ConvergenceError as error:
        _fail(terminal, NOT_CONVERGED, str(error))
    except OSError as error:
        _fail(terminal, BAD_INPUT, _explain(error))
    except MemoryError as error:
        advice = "Lower ecut, or spread the run over more memory with --cluster."
        _fail(terminal, BAD_INPUT, f"Out of memory ({error or 'no size given'}). {advice}")
    except KeyboardInterrupt:
        _fail(terminal, INTERRUPTED, "Interrupted.")
    except BaseException as error:
        with suppress(OSError):
            terminal.json({"status": "failed", "converged": False, "error": repr(error)})
        raise


def _fail(terminal: Terminal, status: int, message: str) -> NoReturn:
    terminal.tell(message if status == INTERRUPTED else f"Error: {message}")
    with suppress(OSError):
        terminal.json({"status": _STATUS[status], "converged": False, "error": message})
    raise click.exceptions.Exit(status)


def _explain(error: OSError) -> str:
    if not error.strerror:
        return str(error)
    if error.filename is None:
        return f"{error.strerror}."
    return (
        f"{error.filename}: {error.strerror}. Check the path, its permissions and the free space."
    )

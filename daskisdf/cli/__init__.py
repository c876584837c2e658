"""The command line; as Python code it is private.

A command's module is imported when it is called, so `--help` is instant.
"""

import time
from importlib import import_module
from typing import Any

import click

from daskisdf import __version__

# Each command's module, and its line in the help.
_COMMANDS = {
    "scf": ("calculate", "Energy, forces and eigenvalues."),
    "relax": ("calculate", "Relax the positions, and the cell if asked."),
    "md": ("calculate", "Molecular dynamics."),
    "run": ("calculate", "Whichever of these a job file or a pw.x input asks for."),
    "resume": ("calculate", "Continue a stored run."),
    "label": ("label", "Energy, forces and stress of every frame of a file."),
    "check": ("check", "What was read, and the size of the run. Computes nothing."),
    "converge": ("converge", "Scan the cutoff and the k-mesh, and recommend both."),
    "fetch": ("fetch", "Fetch PseudoDojo's pseudopotentials ahead, for nodes without a network."),
    "bands": ("bands", "The band structure and the gap of a stored run."),
    "pdos": ("projected", "The projected density of states of a stored run."),
    "charges": ("projected", "Loewdin's charges and moments of a stored run."),
    "report": ("stored", "One HTML page with the plots of a stored run."),
    "infrared": ("infrared", "The infrared spectrum of stored dynamics."),
    "export": ("stored", "A stored trajectory in an ASE format, or a cube file."),
}


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(import_module(f"{__name__}.{_COMMANDS[cmd_name][0]}"), cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, line) for name, (_, line) in _COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        started = time.monotonic()
        from daskisdf.cli.endings import tidy_ending
        from daskisdf.cli.terminal import Terminal

        # Known before the flags are parsed, so that a bad flag is answered in JSON too.
        ctx.obj = Terminal(as_json="--json" in map(str.lower, ctx.args), started=started)
        with ctx.obj.in_charge(), tidy_ending(ctx.obj):
            return super().invoke(ctx)


@click.group(
    cls=_Program,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 80,
        "token_normalize_func": lambda word: word.lower().replace("_", "-"),
    },
    epilog="Exit status: 0 done, 2 bad input, 3 no convergence or an explosion, "
    "4 some frames not labelled, 75 stopped at a checkpoint.",
)
@click.version_option(__version__, prog_name="daskisdf")
def main() -> None:
    """Plane-wave hybrid DFT and ab initio molecular dynamics on Dask.

    \b
      daskisdf scf POSCAR --ecut "20 Ha"
      daskisdf md POSCAR --ecut "20 Ha" --steps 100 --temperature 300
      daskisdf run pw.in

    `daskisdf COMMAND --help` lists a command's flags.
    """

"""The `perp-ope` command. Its modules import the library only when a command runs."""

import atexit
import gc
import os
from typing import Annotated

import typer

from perp_ope import __version__
from perp_ope.cli import demo, output
from perp_ope.cli.arguments import OneValueAFlag
from perp_ope.cli.commands import COMMANDS

# Plain help, because Rich's takes longer to import than all the rest.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in [*COMMANDS, demo.demo]:
    app.command(cls=OneValueAFlag)(output.guarded(_command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"perp-ope {__version__}")
        raise typer.Exit


@app.callback()
def _perp_ope(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Compare candidate policies with production by estimating only how they differ.

    To see it at work, run: perp-ope demo
    """


def main() -> None:
    """Run the command line."""
    # The work is already shared among threads, and OpenBLAS's own would spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The imports leave many lasting objects, which the collector would search again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    output.tolerate_any_text()
    app(prog_name="perp-ope")

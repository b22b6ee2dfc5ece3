"""The `pesims` command. Commands import the engine only when they run, so that help is quick."""

from __future__ import annotations

import signal
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from .. import __version__
from ..errors import PesimsError, with_flags
from ..vocabulary.method_table import INTERMEDIATES
from . import batch, calibrate, console, examine, info, machine, reconstruct, simulate
from .help import GroupedHelp

#: The exit code when nothing could be done. A batch in which some inputs failed exits with 1.
ERROR = 2

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # Rich's help takes as long to import as all the rest
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    reconstruct.reconstruct, calibrate.calibrate, batch.batch, info.info, examine.tune, examine.compare,
    simulate.demo, simulate.simulate, simulate.reproduce, machine.doctor, machine.bench,
):  # fmt: skip
    app.command(cls=GroupedHelp)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        console.say(f"pesims-gpu {__version__}")
        raise typer.Exit


@app.callback()
def pesims(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Super-resolution from structured illumination with unknown patterns (PE-SIMS)."""


def _fill_bare_flags(arguments: Sequence[str]) -> list[str]:
    """--report and --save may stand alone, which the parser cannot express."""
    filled = []
    for word, following in zip(arguments, [*arguments[1:], "-"], strict=False):
        is_list = following.split(",")[0].replace("_", "-") in (*INTERMEDIATES, "all") or not any(
            mark in following for mark in "./\\"
        )
        if word == "--report" and following != "auto" and not following.lower().endswith((".html", ".htm")):
            word = "--report=auto"
        elif word == "--save" and (following.startswith("-") or not is_list):
            word = "--save=all"
        filled.append(word)
    return filled


def main(arguments: Sequence[str] | None = None) -> None:
    # Unwinding, rather than dying, removes what was half written.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with console.logging_to_terminal():
            app(_fill_bare_flags(sys.argv[1:] if arguments is None else arguments), prog_name="pesims")
    except PesimsError as error:
        console.complain("error", with_flags(error))
        sys.exit(ERROR)
    except MemoryError:
        console.complain(
            "error", "memory ran out; set a lower --memory-limit, or try a part of the field with --region"
        )
        sys.exit(ERROR)

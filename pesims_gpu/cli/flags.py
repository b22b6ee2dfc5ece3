"""Giving a command the flags of `options`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from ..vocabulary.options import OPTIONS, Option

Command = TypeVar("Command", bound=Callable[..., None])

Source = Annotated[list[str], typer.Argument(metavar="INPUT", help="A file, a folder, or a glob of frame files.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Folder = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write to.")]
Picture = Annotated[Path, typer.Option("--output", "-o", metavar="FILE.png", help="The picture to write.")]


def _parameter(option: Option) -> inspect.Parameter:
    flag = f"{option.flag}/--no-{option.flag[2:]}" if option.kind is bool else option.flag
    declared = typer.Option(
        flag, help=option.help, metavar=option.metavar, show_default=False, rich_help_panel=option.group
    )
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[option.kind | None, declared]
    )


def with_options(*, only: tuple[str, ...] = (), without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """The command takes them as `**options`. `only` and `without` name options or their groups."""

    def decorate(command: Any) -> Any:
        own = [p for p in inspect.signature(command, eval_str=True).parameters.values() if p.kind != p.VAR_KEYWORD]
        chosen = [
            each
            for each in OPTIONS.values()
            if (not only or {each.name, each.group} & {*only}) and not {each.name, each.group} & {*without}
        ]
        command.__signature__ = inspect.Signature([*own, *map(_parameter, chosen)])
        command.__annotations__ = {name: p.annotation for name, p in command.__signature__.parameters.items()}
        return command

    return decorate

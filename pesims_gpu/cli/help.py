"""A command's help: an example first, then its flags under their groups."""

from __future__ import annotations

import inspect
from typing import Any

from typer.core import TyperCommand

#: The parser's own words for a value are Python's types.
_PLACEHOLDERS = {"<float>": "NUMBER", "<int>": "N", "<int range>": "N", "<str>": "TEXT", "<list[str]>": ""}
#: Starts the part of a command's docstring that is shown as typed.
EXAMPLE = "Example:\n"


class GroupedHelp(TyperCommand):
    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        text, _, examples = inspect.cleandoc(self.help or "").partition(EXAMPLE)
        with formatter.section("Example"):
            for line in examples.splitlines():
                formatter.write(f"  {line.strip()}\n")
        formatter.write_paragraph()
        formatter.write_text(text)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is not None:
                usage, meaning = record
                for placeholder, word in _PLACEHOLDERS.items():
                    usage = usage.replace(placeholder, word).strip()
                own = "Arguments" if parameter.param_type_name == "argument" else "Options"
                groups.setdefault(getattr(parameter, "rich_help_panel", None) or own, []).append((usage, meaning))
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)

"""Messages name options by their flags. Here they are reworded for those who type none."""

from __future__ import annotations

import re
from collections.abc import Callable

from .options import OPTIONS, Option

_BY_FLAG = {each.flag: each for each in (*OPTIONS.values(), Option("overwrite", bool, "", ""))}
#: A flag, and the word after it.
_FLAG = re.compile(r"(?<![\w/\\.-])--(no-)?([a-z]+(?:-[a-z]+)*)(?: ([\w-]+(?:[,:=./][\w-]+)*))?")
#: "T or Z" and "0, 1, ..." are several values.
_ALTERNATIVES = re.compile(r"(?<=\w=)'[^']+'(?:(?: or |, )(?:[A-Z]+|(?:pages/)?\d+)\b)+")


def label(option: Option) -> str:
    """As a form shows it."""
    words = (word.upper() if word in ("na", "psf") else word for word in option.flag[2:].split("-"))
    return " ".join(words) + " (nm)" * option.name.endswith("_nm")


def _reworded(text: str, say: Callable[[Option, object], str]) -> str:
    """`say` takes the option and its value, which is None if the text gives none."""

    def one(match: re.Match[str]) -> str:
        negated, name, word = match.groups()
        if (option := _BY_FLAG.get(f"--{name}")) is None:
            return match[0]
        is_value = (
            word and option.kind is not bool and (word in (*option.choices, "pages") or re.search(r"[A-Z\d]", word))
        )
        if is_value:
            return say(option, word if option.kind is str or not word.isdigit() else int(word))
        return say(option, not negated if option.kind is bool else None) + f" {word}" * bool(word)

    # A word that is itself a flag must stay free for the next match.
    return " ".join(_FLAG.sub(one, part) for part in re.split(r" (?=--)", text))


def in_python(text: str) -> str:
    text = _reworded(text, lambda option, value: f"{option.name}={'...' if value is None else repr(value)}")
    return _ALTERNATIVES.sub(lambda values: re.sub(r"(?<= )(?!or )([\w/]+)", r"'\1'", values[0]), text)


def in_a_form(text: str) -> str:
    def say(option: Option, value: object) -> str:
        shown = {True: "yes", False: "no"}[value] if isinstance(value, bool) else value
        return f'"{label(option)}"' + f" = {shown}" * (value is not None)

    return _reworded(text, say)

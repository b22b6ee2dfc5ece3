"""What the commands print. Without a terminal it is plain lines."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

_COLOURS = {"error": "31", "warning": "33"}


def _line(text: str, stream: TextIO) -> str:
    """File names and metadata can hold anything. It must not break the line, or steer the terminal."""
    text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str) -> None:
    print(_line(text, sys.stdout), flush=True)


def complain(kind: str, text: str) -> None:
    label = f"\x1b[1;{_COLOURS[kind]}m{kind}:\x1b[0m" if sys.stderr.isatty() else f"{kind}:"
    print(label, _line(text, sys.stderr), file=sys.stderr, flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    layout = Table(*header, box=box.SIMPLE_HEAD if sys.stdout.isatty() else None, pad_edge=False)
    for row in rows:
        layout.add_row(*(Text(_line(cell, sys.stdout)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 500).print(layout)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        is_batch = record.name.startswith("pesims_gpu.batch")
        stamp = time.strftime("%Y-%m-%d %H:%M:%S ") if is_batch and not sys.stderr.isatty() else ""
        label = "warning: " if record.levelno == logging.WARNING else ""
        print(_line(f"{stamp}{label}{record.getMessage()}", sys.stderr), file=sys.stderr, flush=True)


@contextmanager
def logging_to_terminal() -> Iterator[None]:
    logger, handler = logging.getLogger("pesims_gpu"), _Handler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=1)
        yield lambda done: bar.update(task, completed=done)

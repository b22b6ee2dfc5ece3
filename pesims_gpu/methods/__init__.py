"""One module to a method. `method_table` lists them."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from ..vocabulary.method_table import METHODS

if TYPE_CHECKING:
    from ..dataflow.context import Context
    from ..dataflow.stack import Stack
    from .common import Outcome


def run(context: Context, stack: Stack) -> Outcome:
    """The method that the settings name."""
    module = importlib.import_module(f".{METHODS[context.settings.method].module}", __name__)
    outcome: Outcome = module.reconstruct(context, stack)
    return outcome

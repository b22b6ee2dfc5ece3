"""The methods that go straight from the frames to an image, one to a module. `method_table` lists them."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from ..vocabulary.method_table import METHODS

if TYPE_CHECKING:
    from .common import Initialised, Outcome


def solve(start: Initialised) -> Outcome:
    """By the method that the settings name."""
    module = importlib.import_module(f".{METHODS[start.context.settings.method].module}", __name__)
    outcome: Outcome = module.solve(start)
    return outcome

"""Reconstructions over a range of regularizers, with the patterns estimated only as often as they change."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import SettingsError
from ..optics import Optics, positive
from ..pipeline import one_stack
from ..pipeline.executor import Executor
from ..preprocess.summary import Screened
from ..settings import Regularizers, Settings, one_of
from ..vocabulary.method_table import METHODS

#: The range of each regularizer when none is given.
RANGES = {"beta": "1e-5:1e-1:5", "delta": "1e-5:1e-1:5", "xi": "1e-7:1e-2:6", "epsilon": "1e-3:1:4"}
MOST_VALUES = 12


def parse_sweep(text: str) -> tuple[str, list[float]]:
    """ "xi", "xi=1e-6:1e-3:4" (evenly spaced in the logarithm) or "xi=1e-6,3e-5"."""
    name, _, values = (part.strip() for part in text.partition("="))
    one_of("the regularizer", name, RANGES)
    values = values or RANGES[name]
    try:
        numbers = [positive(name, float(each)) for each in values.replace(":", ",").split(",")]
        if ":" in values:
            low, high, count = numbers if len(numbers) == 3 else (*numbers, 5)
            numbers = [float(f"{each:.3g}") for each in np.geomspace(low, high, min(int(count), MOST_VALUES + 1))]
    except ValueError:
        numbers = []
    if not 0 < len(numbers) <= MOST_VALUES:
        raise SettingsError(
            f"the range {text!r} is not understood; "
            f"write {name}=LOW:HIGH:COUNT or {name}=A,B,C, with at most {MOST_VALUES} positive values"
        )
    return name, numbers


def sweep(
    executor: Executor, frames: Any, optics: Optics, settings: Settings, ranges: Mapping[str, Sequence[float]]
) -> list[tuple[Regularizers, np.ndarray]]:
    """An image for each combination of `ranges`, the last varying fastest, with the regularizers that made it."""
    if not METHODS[settings.method].tunable:
        tunable = ", ".join(name for name, method in METHODS.items() if method.tunable)
        raise SettingsError(f"{settings.method} cannot be tuned here; choose from {tunable}")
    wanted = [
        settings.with_regularizers(**dict(zip(ranges, values, strict=True)))
        for values in itertools.product(*ranges.values())
    ]
    groups: dict[Regularizers, list[int]] = {}
    for index, each in enumerate(wanted):  # only beta and delta act on the patterns
        groups.setdefault(dataclasses.replace(each.regularizers, xi=None, epsilon=None), []).append(index)
    images: dict[int, tuple[Regularizers, np.ndarray]] = {}
    for indices in groups.values():

        def finish_all(_: object, screened: Screened, indices: list[int] = indices) -> None:
            outcome = one_stack.solved_directly(screened)
            for index in indices:
                if index != indices[0] and outcome.retune is not None:
                    outcome = outcome.retune(wanted[index].regularizers)
                images[index] = outcome.regularizers, screened.context.backend.download(outcome.image.copy())

        one_stack.run(executor.backend(settings), finish_all, frames, optics, wanted[indices[0]])
    return [images[index] for index in range(len(wanted))]

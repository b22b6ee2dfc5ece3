"""What the experiments share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..pipeline.executor import Executor
from ..result import Result
from ..settings import Settings
from ..simulation import Simulation, fidelity


@dataclass(frozen=True)
class Findings:
    results: dict[str, Any]
    images: dict[str, np.ndarray]
    figure: Figure


@dataclass(frozen=True)
class Lab:
    """Where the experiments run. `quick` takes a smaller field and fewer cases, as the tests do."""

    executor: Executor
    backend: str = "auto"
    quick: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return (128, 128) if self.quick else (200, 200)

    def reconstruct(self, scene: Simulation, **settings: Any) -> Result:
        return self.executor.reconstruct(
            scene.frames, scene.optics, Settings(offset=scene.offset, backend=self.backend, **settings)
        )


def score(image: np.ndarray, scene: Simulation) -> float:
    return round(fidelity(image, scene.truth, scene.truth_pixel_size_nm, scene.optics.resolution_nm), 4)

"""The few numbers of the frames' covariance besides the specimen, and Fisher's scoring step on them.

    C = contrast OTF_illumination(f / aperture)^power, scaled to sum to the contrast

The information matrix is the change of the simulated frames' scores when each number is nudged.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....arrays import Array, Shape
from ....optics import pupil
from ....preprocess.transfer import illumination_otf
from ... import tuning
from ...terms.optics import sharpenings
from ...tile import FitTile
from .likelihood import Covariance, Likelihood, Run, Scores

#: For the logarithm of the contrast, the light's aperture and power, and the logarithm of the factor on the noise:
#: the least, the most, and the largest step. Coherent speckle has a power of 1, and a projected mask one of 2.
LEAST, MOST, STRIDE = np.array([(-9, 6, 0.7), (0.2, 1.15, 0.12), (0.6, 3, 0.4), (-1.2, 1.2, 0.2)]).T
#: Differences are taken over this share of a stride.
NUDGE = 0.05
#: In chi squared: what a whole stride must gain. Each step also gives up this share of its own curvature.
PRICE, DAMPING = 4.0, 0.01


@dataclass(frozen=True)
class Statistics:
    """`light` has the four numbers of `LEAST`. Without it, they are still to be guessed."""

    pupil: np.ndarray
    light: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        return np.array([0.0, 1, 1, 0]) if self.light is None else self.light

    @property
    def contrast(self) -> float:
        return math.exp(self.values[0])

    def scaled(self, factor: float) -> Statistics:
        """With so many times the contrast."""
        light = self.values + np.array([math.log(factor), 0, 0, 0])
        return dataclasses.replace(self, light=light.clip(LEAST, MOST))

    def covariance(
        self, tile: FitTile, work: Shape, specimen: Array, like: tuple[Statistics, Covariance] | None = None
    ) -> Covariance:
        """It shares the filters of the one that it is `like`, where their numbers are the same."""
        _, aperture, power, noise = self.values.tolist()
        if like and np.array_equal(like[0].values[:3], self.values[:3]):
            amplitude = like[1].amplitude
        else:
            extent: Array = tuple(n * aperture for n in tile.grids.extent)
            shape = illumination_otf(tile.backend.host, tile.optics, work, extent, half=False).clip(0) ** power
            rows, columns = shape.any(1), shape.any(0)
            amplitude = tile.from_band(np.sqrt(shape[rows][:, columns] * (self.contrast / shape.sum())), rows, columns)
        same_pupil = like and np.array_equal(like[0].pupil, self.pupil)
        transfer = like[1].transfer if like and same_pupil else tile.transfer(self.pupil, work)
        return Covariance(specimen, transfer, amplitude, math.exp(noise))


def _along(tile: FitTile, base: Covariance, others: list[Covariance], scores: list[Scores]) -> np.ndarray:
    """(scores, others): each one's slope in the direction from `base` to each other model."""
    xp, rows = tile.xp, tile.backend.zeros((len(scores), len(others)))
    for name in ("specimen", "amplitude", "transfer"):
        parts = xp.stack([getattr(each, name).ravel() for each in (base, *others)])
        parts = parts * parts if name == "amplitude" else parts
        changes = parts[1:] - parts[0]
        slopes = xp.stack([getattr(each, "spectrum" if name == "amplitude" else name).ravel() for each in scores])
        rows = rows + (slopes @ changes.T).real / (changes.shape[1] if name == "specimen" else 1)
    rows, noise = tile.backend.fetch(rows, xp.stack([each.noise.ravel() for each in scores]).sum(1))
    rows = rows + np.outer(noise, [each.noise - base.noise for each in others])
    return np.asarray(rows / [[each.frames] for each in scores])


def improved(
    now: Statistics,
    tile: FitTile,
    model: Covariance,
    likelihood: Likelihood,
    simulate: Callable[[Covariance], list[Run]],
    scores: list[Scores],
    fit_optics: bool,
) -> Statistics:
    """`scores` are of the recorded frames and the simulated ones."""
    frames = 1 / sum(1 / each.frames for each in scores)  # so many would be as sure as their difference
    work, specimen = model.amplitude.shape, model.specimen
    terms, nudges = pupil.nudges(now.pupil, tile.widest) if fit_optics else (now.pupil, np.zeros(0))
    start, light = dataclasses.replace(now, pupil=terms), now.values
    nudged = [dataclasses.replace(start, light=light + each) for each in np.diag(NUDGE * STRIDE)]
    nudged += [dataclasses.replace(start, pupil=terms + each) for each in np.diag(nudges)]
    base = start.covariance(tile, work, specimen, (now, model))
    others = [each.covariance(tile, work, specimen, (start, base)) for each in nudged]
    # The specimen would answer a change of the optics by growing sharper. Allow for that.
    others += [dataclasses.replace(base, specimen=each) for each in sharpenings(tile, specimen, tile.grids.extent)]
    simulated = likelihood.scores(*map(simulate, (model, base, *others)), everything=True)
    seen, expected, at_model, at_base, *answers = _along(tile, base, others, [*scores, *simulated])

    # In strides, and in chi squared.
    scale = np.concatenate([np.full(4, 1 / NUDGE), pupil.STRIDE[: len(nudges)] / nudges, (5, 5)])
    normal = (np.array(answers) - at_base) * np.outer(scale, scale) * frames
    size = np.sqrt(abs(normal.diagonal()) + 1e-30)
    values, vectors = np.linalg.eigh((normal + normal.T) / 2 / np.outer(size, size))
    normal = (vectors * (abs(values) + DAMPING)) @ vectors.T * np.outer(size, size) + PRICE * np.eye(len(size))
    right = (seen - expected - at_base + at_model) * scale * frames
    room = zip(
        ((LEAST - light) / STRIDE, (MOST - light) / STRIDE), pupil.room(terms, tile.widest), (-1, 1), strict=True
    )
    least, most = (np.concatenate([own, optics[: len(nudges)], (end, end)]) for own, optics, end in room)
    step = pupil.bounded_step(normal, right, least, most)
    of_optics = slice(4, 4 + len(nudges))
    if fit_optics and np.array_equal(now.pupil, pupil.IDEAL):
        least[of_optics] = most[of_optics] = (now.pupil - terms) / pupil.STRIDE
        without = pupil.bounded_step(normal, right, least, most)
        gains = [2 * each @ right - each @ normal @ each for each in (step, without)]
        if gains[0] - gains[1] < tuning.PUPIL_EVIDENCE:
            return Statistics(now.pupil, light + without[:4] * STRIDE)
    return Statistics(terms + step[of_optics] * pupil.STRIDE if fit_optics else terms, light + step[:4] * STRIDE)

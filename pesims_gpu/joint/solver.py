"""The terms of one tile's model, and one step of all of them down the objective that `model` states."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Literal

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.forward import Model, Sums, Weighing
from . import tuning
from .field import TileFrames
from .model import DataTerm
from .parameters import Fitted, Parameters
from .prior import Prior
from .subsets import some_frames
from .terms.background import Background
from .terms.base import Pace, Term
from .terms.drift import Drift
from .terms.exposures import Exposures
from .terms.lighting import Lighting
from .terms.linearised import whitening
from .terms.optics import Detection
from .terms.sectioning import Sectioning
from .terms.specimen import Specimen, starting_image

#: Frames whose residual is in memory at once.
RUN = 8
#: The most that the residual is taken from: on the calibration region, and once the microscope is calibrated.
MOST_FRAMES = (64, 16)
#: Frames on which the fit is judged against simpler images.
JUDGED = 12
#: In samples of the fine grid. From here on it pays to give each term's step to a thread.
LARGE = 40_000


def _change(xp: Any, expected: Array, mean: Array, weight: Array, residual: Array) -> Array:
    return (expected - mean) * weight + residual


@dataclasses.dataclass(frozen=True)
class Start:
    """An image of the fine grid, on any scale.

    Of the mean image, a "sectioned" one lacks the haze, and a "clear" one has none. With "unknown", the fit must tell.
    """

    image: Array
    haze: Literal["sectioned", "clear", "unknown"]
    #: The drifts that the image has allowed for.
    drifts: Array = 0.0


class Solver:
    def __init__(
        self,
        recorded: TileFrames,
        lighting: Lighting,
        parameters: Parameters,
        start: Start,
        prior: Prior,
        fit_optics: bool = False,
        fit_drift: bool = False,
    ) -> None:
        self.tile = tile = lighting.tile
        self.lighting, self._given, self.late_subsets = lighting, parameters, parameters.subsets[1]
        #: The steps since the momentum was dropped, and the factor on boosts that have proved too bold.
        self.age, self._restraint, self.misfit = 0, 1.0, 1.0
        self.data = DataTerm(tile, recorded.frames, recorded.gaps, lighting.doubt())
        self.operator = self.data.operator
        #: A further factor on the smoothing: a number, or one for each of the prior's nodes.
        self.caution: Array = 1.0
        self._least_misfit = math.inf
        self.allowed = start.drifts
        detection = Detection(tile, parameters.pupil, fit_optics, lighting)
        haze = Background(tile, parameters.in_focus, parameters.restless, lighting)

        image = starting_image(tile, start.image, parameters, start.drifts)
        light = tile.xp.maximum(lighting.mean_over(parameters.shifts, parameters.gains), 0)
        seen = tile.blurred(image * light, detection.transfer)
        scale = (tile.xp.maximum(tile.mean, 0).sum() + 1e-6) / (seen * tile.inside).sum()
        if start.haze == "sectioned":
            scale = scale * haze.look_for(seen * scale)
        self.specimen = Specimen(tile, image * scale, prior)
        drift = Drift(parameters, fit_drift, self.specimen, lighting)
        exposures = Exposures(parameters.shifts, parameters.gains, lighting, drift)
        #: In the order in which they are calibrated and prepared. The light's trade-offs must come last.
        self.terms: list[Term] = [self.specimen, exposures, drift, detection, *lighting.further_terms, haze, lighting]
        lighting.begin(self)
        if start.haze == "unknown":
            self.terms.insert(-2, Sectioning(self, self.specimen, haze, lighting, parameters.sectioning))

    @property
    def model(self) -> Model:
        return Model(**{name: part for term in self.terms for name, part in term.parts().items()})

    @property
    def parameters(self) -> Parameters:
        learnt = {name: part for term in self.terms for name, part in term.learnt().items()}
        return dataclasses.replace(self._given, **learnt)

    def trade_offs(self) -> list[dict[str, Array]]:
        model = self.model
        return [each for term in self.terms for each in term.trade_offs(model)]

    def _sums(self, frames: np.ndarray, weighing: Weighing) -> tuple[Sums, float]:
        return self.operator.project(self.model, frames, weighing), self.tile.count / len(frames)

    def measure_curvature(self, subsets: tuple[np.ndarray, ...]) -> None:
        camera = self.tile.camera
        weighing = Weighing(0, 1 - tuning.CAUTION, tuning.CAUTION / (camera.gain + camera.dark))
        sums = [self._sums(frames, weighing) for frames in subsets]
        for term in self.terms:
            term.measure_curvature(sums, self._restraint)

    def measure_smoothing(self, is_near: bool) -> None:
        """Only a fit that `is_near` its end shows by its misfit how wrong the model is.

        The least misfit counts, since more smoothing raises it, and would so call for still more.
        """
        self._least_misfit = min(self._least_misfit, self.misfit) if is_near else math.inf
        wariness = self.lighting.wariness(self._least_misfit) if is_near else 1.0
        self.specimen.measure_smoothing(self.lighting.contrast, self.misfit, self._restraint, wariness * self.caution)

    def steps(self, subsets: tuple[np.ndarray, ...], count: int, warming: bool = False) -> np.ndarray:
        """Returns a pixel's misfit before each step: of those that were fitted, and those that can be held out."""
        backend, misfits, pixels = self.tile.backend, [], []
        self._ways_back = [term.way_back() for term in self.terms]
        for _ in range(count):
            frames = subsets[self.age % len(subsets)]
            sums, scale = self._sums(frames, Weighing(held_out=self.data.holds_out))
            momentum = min(self.age / (self.age + 2), tuning.MOST_MOMENTUM[len(subsets) > 1])
            pace = Pace(scale * self._restraint**0.5, momentum)
            if warming:
                self.lighting.warm(sums, pace)
            else:
                stepping = [term for term in self.terms if type(term).step is not Term.step]
                share_out = backend.map if self.specimen.image.size > LARGE else map
                list(share_out(lambda term: term.step(sums, pace), stepping))  # noqa: B023
            misfits.append(sums.misfits)
            pixels.append([len(frames) * math.prod(self.tile.grids.recorded)])
            self.age += 1
            self.tile.part.step()
        found = np.divide(backend.fetch(*misfits), pixels)
        self.misfit = float(found[-1].sum())
        return found

    def held_out_misfits(self, rivals: list[Array]) -> np.ndarray:
        """Of the pixels that were held out: under the specimen, and under other images of it in the same light."""
        tile, model, frames = self.tile, self.model, some_frames(self.tile.count, JUDGED)
        # A rival has its own scale, and a smooth factor may have gone from the specimen into the light.
        level, rivals = tile.local.mean(model.specimen, tile.seen), [tile.xp.maximum(each, 0) for each in rivals]
        images = [each * (level / (tile.local.mean(each, tile.seen) + 1e-6 * each.max() + 1e-30)) for each in rivals]
        models = [model, *(dataclasses.replace(model, specimen=each) for each in images)]
        sums = (self.operator.project(each, frames, Weighing(held_out=True)) for each in models)
        return tile.backend.download(tile.xp.stack([each.misfits[1] for each in sums]))

    def settle(self) -> None:
        for term in self.terms:
            term.settle()
        self.age = 0

    def retreat(self) -> None:
        """Undo the last `steps`, and take shorter ones from now on."""
        for undo in self._ways_back:
            undo()
        self._restraint /= 2
        self.settle()

    def _residuals(self) -> tuple[Array, Array, Array]:
        """Means over the frames: the whitened residual's square, the light's changes' power, and the coverage."""
        tile, some = self.tile, some_frames(self.tile.count, MOST_FRAMES[self._given.is_settled])
        model, run = self.model, tile.run(RUN)

        def squares(start: int) -> tuple[Array, Array]:
            tile.part.poll()
            frames = some[start : start + run]
            expected = self.operator.predict(model, frames)
            weight = whitening(self, expected)
            residual = self.data.residual(expected, frames) * weight
            change = tile.backend.pointwise(_change, expected, tile.mean, weight, residual).ravel()
            return tile.backend.total(residual * residual), change @ change

        total, power = 0, 0
        for sums in tile.backend.map(squares, range(0, len(some), run)):
            total, power = total + sums[0], power + sums[1]
        return total / len(some), power / len(some), self.data.coverage(some)

    def fitted(self, upsampling: int, parameters: Parameters) -> Fitted:
        tile, level = self.tile, self.lighting.level(self.model, parameters.contrast)
        light = tile.xp.ascontiguousarray(self.lighting.mean_over(np.zeros((1, 2)), np.ones(1)) / level)
        squares, power, coverage = self._residuals()
        misfit, power, pixels = tile.backend.download(tile.xp.stack([squares.sum(), power, coverage.sum()])).tolist()
        return Fitted(
            tile.in_counts(self.specimen.root, level, upsampling),
            tile.without_margin(fourier.resample(tile.backend, light, tile.grids.extent)),
            tile.local_ratio(squares, coverage),
            misfit / max(pixels, 1),
            power / max(pixels, 1),
            frozenset(term.name for term in self.terms if term.in_use),
            parameters.steps,
        )

"""The terms of one piece's model, and one step of all of them down the likelihood's gradient."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Literal

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.forward import LABELS, Model, Recording, Sums, Weighing
from . import tuning
from .field import Excerpt
from .microscope import Fitted, Microscope
from .subsets import some_frames
from .terms.base import Pace, Term
from .terms.drift import Drift
from .terms.exposures import Exposures
from .terms.gaps import Imputation
from .terms.haze import Haze
from .terms.lighting import Lighting
from .terms.linearised import Linearised
from .terms.optics import Detection
from .terms.sectioning import Sectioning
from .terms.specimen import Specimen, starting_image

#: Frames whose residual is in memory at once.
RUN = 8
#: The most that the residual is taken from: on the patch, and once the microscope is calibrated.
MOST_FRAMES = (64, 16)
#: Frames on which the fit is judged against simpler images.
JUDGED = 12
#: The pixels' random labels repeat after this many, so that a large piece's are soon made.
LABEL_TILE = 256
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
    #: That it has allowed for.
    drifts: Array = 0.0


class Descent:
    def __init__(
        self,
        excerpt: Excerpt,
        lighting: Lighting,
        microscope: Microscope,
        start: Start,
        fit_optics: bool = False,
        fit_drift: bool = False,
    ) -> None:
        self.ground = ground = lighting.ground
        self.lighting, self._given, self.late_subsets = lighting, microscope, microscope.subsets[1]
        #: The steps since the momentum was dropped, and the factor on boosts that have proved too bold.
        self.age, self._restraint, self.misfit = 0, 1.0, 1.0
        self._record(excerpt.frames)
        self.allowed = start.drifts
        detection = Detection(ground, microscope.pupil, fit_optics, lighting)
        haze = Haze(ground, microscope.in_focus, microscope.restless, lighting)

        image = starting_image(ground, start.image, microscope, start.drifts)
        light = ground.xp.maximum(lighting.mean_over(microscope.shifts, microscope.gains), 0)
        seen = ground.blurred(image * light, detection.transfer)
        scale = (ground.xp.maximum(ground.mean, 0).sum() + 1e-6) / (seen * ground.inside).sum()
        if start.haze == "sectioned":
            scale = scale * haze.look_for(seen * scale)
        self.specimen = Specimen(ground, image * scale)
        drift = Drift(microscope, fit_drift, self.specimen, lighting)
        exposures = Exposures(microscope.shifts, microscope.gains, lighting, drift)
        #: In the order in which they are calibrated and prepared. The light's trade-offs must come last.
        self.terms: list[Term] = [self.specimen, exposures, drift, detection, *lighting.further_terms, haze, lighting]
        if excerpt.gaps:
            self.terms.insert(0, Imputation(excerpt.gaps))
        lighting.begin(self)
        if start.haze == "unknown":
            self.terms.insert(-2, Sectioning(self, self.specimen, haze, microscope.sectioning))

    def _record(self, frames: Array) -> None:
        ground, grids, camera = self.ground, self.ground.grids, self.ground.camera
        tile = np.random.default_rng(0).integers(1, LABELS + 1, np.minimum(grids.recorded, LABEL_TILE))
        rows, columns = places = [np.full(n, -1) for n in grids.data]
        for place, inside, recorded in zip(places, grids.inside, grids.recorded, strict=True):
            place[inside] = np.arange(recorded) % LABEL_TILE
        labels = ground.backend.gather(ground.backend.constant(tile.astype(float)), rows, columns)
        self.dark = ground.backend.zeros(grids.data) + (camera.dark + self.lighting.doubt())
        recording = Recording(ground.on_data_grid(frames), labels, self.dark, camera.gain)
        self.operator = ground.backend.operator(grids, recording)

    @property
    def model(self) -> Model:
        return Model(**{name: part for term in self.terms for name, part in term.parts().items()})

    @property
    def microscope(self) -> Microscope:
        learnt = {name: part for term in self.terms for name, part in term.learnt().items()}
        return dataclasses.replace(self._given, **learnt)

    def trade_offs(self) -> list[dict[str, Array]]:
        model = self.model
        return [each for term in self.terms for each in term.trade_offs(model)]

    def _sums(self, frames: np.ndarray, weighing: Weighing) -> tuple[Sums, float]:
        return self.operator.project(self.model, frames, weighing), self.ground.count / len(frames)

    def measure_curvature(self, subsets: tuple[np.ndarray, ...]) -> None:
        camera = self.ground.camera
        weighing = Weighing(0, 1 - tuning.CAUTION, tuning.CAUTION / (camera.gain + camera.dark))
        sums = [self._sums(frames, weighing) for frames in subsets]
        for term in self.terms:
            term.measure_curvature(sums, self._restraint)

    def measure_smoothing(self) -> None:
        self.specimen.measure_smoothing(
            self.lighting.contrast, self.misfit, self._restraint, self.lighting.wariness(self.misfit)
        )

    def steps(self, subsets: tuple[np.ndarray, ...], count: int, held_out: bool, warming: bool = False) -> np.ndarray:
        """Returns a pixel's misfit before each step: of those that were fitted, and those that can be held out."""
        backend, misfits, pixels = self.ground.backend, [], []
        self._ways_back = [term.way_back() for term in self.terms]
        for _ in range(count):
            frames = subsets[self.age % len(subsets)]
            sums, scale = self._sums(frames, Weighing(held_out=held_out))
            momentum = min(self.age / (self.age + 2), tuning.MOST_MOMENTUM[len(subsets) > 1])
            pace = Pace(scale * self._restraint**0.5, momentum)
            if warming:
                self.lighting.warm(sums, pace)
            else:
                stepping = [term for term in self.terms if type(term).step is not Term.step]
                share_out = backend.map if self.specimen.image.size > LARGE else map
                list(share_out(lambda term: term.step(sums, pace), stepping))  # noqa: B023
            misfits.append(sums.misfits)
            pixels.append([len(frames) * math.prod(self.ground.grids.recorded)])
            self.age += 1
            self.ground.part.step()
        found = np.divide(backend.fetch(*misfits), pixels)
        self.misfit = float(found[-1].sum())
        return found

    def held_out_misfits(self, rivals: list[Array]) -> np.ndarray:
        """Of the pixels that were held out: under the specimen, and under other images of it in the same light."""
        ground, model, frames = self.ground, self.model, some_frames(self.ground.count, JUDGED)
        # A rival has its own scale, and a smooth factor may have gone from the specimen into the light.
        level, rivals = ground.local.mean(model.specimen, ground.seen), [ground.xp.maximum(each, 0) for each in rivals]
        images = [
            each * (level / (ground.local.mean(each, ground.seen) + 1e-6 * each.max() + 1e-30)) for each in rivals
        ]
        models = [model, *(dataclasses.replace(model, specimen=each) for each in images)]
        sums = (self.operator.project(each, frames, Weighing(held_out=True)) for each in models)
        return ground.backend.download(ground.xp.stack([each.misfits[1] for each in sums]))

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

    def _residuals(self) -> tuple[Array, Array]:
        """Means over the frames: an image, and the sum that the light changes."""
        ground, some = self.ground, some_frames(self.ground.count, MOST_FRAMES[self._given.is_calibrated])
        run = ground.run(RUN)

        def squares(start: int) -> tuple[Array, Array]:
            here = Linearised(self, some[start : start + run])
            change = ground.backend.pointwise(_change, here.expected, ground.mean, here.weight, here.residual).ravel()
            return ground.backend.total(here.residual * here.residual), change @ change

        total, power = 0, 0
        for sums in ground.backend.map(squares, range(0, len(some), run)):
            total, power = total + sums[0], power + sums[1]
        return total / len(some), power / len(some)

    def harvest(self, upsampling: int, microscope: Microscope) -> Fitted:
        ground, level = self.ground, self.lighting.level(self.model, microscope.contrast)
        light = ground.xp.ascontiguousarray(self.lighting.mean_over(np.zeros((1, 2)), np.ones(1)) / level)
        squares, power = self._residuals()
        misfit, power = ground.backend.download(ground.xp.stack([squares.sum(), power])) / math.prod(
            ground.grids.recorded
        )
        return Fitted(
            ground.in_counts(self.specimen.root, level, upsampling),
            fourier.resample(ground.backend, light, ground.grids.extent),
            ground.local_ratio(squares, ground.inside),
            float(misfit),
            float(power),
            frozenset(term.name for term in self.terms if term.in_use),
            microscope.steps,
        )

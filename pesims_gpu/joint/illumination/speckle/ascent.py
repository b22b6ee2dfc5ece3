"""Climbing the likelihood of one tile's specimen.

Each step estimates all patterns under the present specimen. The mean image adds a gradient of its own, since it has
the covariance G / frames about H s + haze. The steps are noisy, so the image is their running mean.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from ....arrays import Array
from ....backends import fourier
from ....optics import pupil
from ... import tuning
from ...parameters import Fitted, Parameters
from ...positive import Positive
from ...prior import Prior
from ...terms.drift import drift_basis
from ...terms.specimen import starting_image
from ...tile import FitTile
from .changes import Changes, open_engine
from .likelihood import Covariance, Likelihood, Run, Scores
from .probes import FEW, Probes
from .statistics import Statistics, improved

#: Simulated frames, where the statistics or the misfit are measured.
MOST_PROBES = 64
#: A term of the drift counts from this many standard errors on.
SIGNIFICANCE = 2.5
#: The misfit is taken between these shares of the light's band. Below them, haze flickers too.
MISFIT_BAND = (0.12, 0.8)


def _of_both(xp: Any, expected: Array, of_mean: Array) -> Array:
    return (xp.maximum(expected, 0) + xp.abs(of_mean)) / 2


def _curvature(xp: Any, recorded: Array, expected: Array, around: Array) -> Array:
    return xp.abs(recorded) + xp.abs(expected) + xp.maximum(around, 0)


def _floored(xp: Any, curvature: Array, total: Array, size: int) -> Array:
    return curvature + 0.01 * total / size + 1e-20


def _at_least(xp: Any, curvature: Array, bare: Array, factor: float) -> Array:
    return xp.maximum(curvature, bare * factor)


def _descent(xp: Any, recorded: Array, expected: Array, pull: Array) -> Array:
    return recorded - expected + pull


class Ascent:
    def __init__(
        self, tile: FitTile, frames: Array, parameters: Parameters, statistics: Statistics, start: Array, prior: Prior
    ) -> None:
        self._prior = prior
        self._tile, self._frames, self.parameters, self.statistics = tile, frames, parameters, statistics
        self._engine, self._haze_nodes = open_engine(tile), tile.nodes(tile.grids.data, tuning.HAZE_SPACING)
        self._changes = Changes(tile, self._engine, frames, parameters.gains, parameters.drifts)
        self._probes, self._age, self._largest = Probes(self._changes), 0, 30.0
        self._turns = itertools.cycle(range(len(self._changes.runs)))
        self._specimen = Positive(tile.backend, starting_image(tile, start, parameters, parameters.drifts))
        self._mean_image: Array = None
        self._undecided = False
        self._last: tuple[Statistics, Covariance] | None = None
        self._pilot = self._probes.draw(self._changes, 2)
        self._match_the_frames()

    @property
    def _hazy(self) -> bool:
        """Haze is allowed for until that is decided. A specimen that had taken it up would never show it again."""
        return self._undecided or self.parameters.hazy

    def _model(self) -> Covariance:
        model = self.statistics.covariance(self._tile, self._engine.grids.work, self._specimen.image, self._last)
        self._last = self.statistics, model
        return model

    def _seen(self, model: Covariance) -> Array:
        return self._tile.blurred(model.specimen, model.transfer)

    def _match_the_frames(self) -> None:
        """The start's scale follows from their variance if the contrast is known, and otherwise from their mean."""
        tile, changes, engine = self._tile, self._changes, self._engine
        seen = (self._seen(self._model()) * tile.inside).sum()
        self._specimen.scale(float((tile.xp.maximum(changes.mean, 0).sum() + 1e-6) / seen))
        model, simulate = self._model(), self._probes.draw(changes, FEW)
        dark = dataclasses.replace(model, specimen=0 * model.specimen)
        lit, unlit = (float(engine.power(simulate(each)[0][0]()).sum()) / FEW for each in (model, dark))
        excess = max(float(changes.power.sum()) - unlit, 0.01 * unlit) / max(lit - unlit, 1e-4 * unlit)
        if self.statistics.light is None:
            self.statistics = self.statistics.scaled(excess)
        else:
            self._specimen.scale(min(math.sqrt(excess), 1))

    def _likelihood(self, model: Covariance, steps: int) -> Likelihood:
        pilot = self._pilot(model)[0][0]()
        likelihood = Likelihood(self._changes, model, steps, pilot, self._largest)
        self._largest = likelihood.largest
        return likelihood

    def _recorded(self, most: float) -> list[Run]:
        """The runs take turns if there are more frames than the `most`."""
        changes = self._changes
        count = min(len(changes.runs), math.ceil(min(most, self._tile.count) / changes.run))
        chosen = itertools.islice(self._turns, count)
        return [(changes.spectra[i : i + 1].pop, changes.runs[i].stop - changes.runs[i].start) for i in chosen]

    def _detail(self, image: Array) -> Array:
        return (image - self._haze_nodes.mean(image, self._tile.inside)) * self._tile.inside

    def _share_out_the_mean(self, likelihood: Likelihood, seen: Array, contrast: float | None) -> float:
        """The frames' changes fix only the product of the specimen and the root of the contrast. The mean image
        parts them: its detail if there is haze, and otherwise all of it. Returns the factor on the specimen.
        """
        mean, inside = self._changes.mean, self._tile.inside
        detail = likelihood.whitened(self._detail(seen), seen)[0]
        sums = [(detail * self._detail(each)).sum() for each in (mean, seen)] + [mean.sum(), (seen * inside).sum()]
        both, own, light, lit = self._tile.backend.download(self._tile.xp.stack(sums)).tolist()
        whole = max(light, 1e-6) / lit
        factor = both / (own + 1e-30) if contrast is None else math.sqrt(self.statistics.contrast / contrast)
        share = min(max(factor / whole, 0.05), 1)
        self.parameters = dataclasses.replace(self.parameters, in_focus=share)
        return whole * share if self._hazy or contrast is not None else whole

    def _follow_drift(self, likelihood: Likelihood, seen: Array) -> bool:
        """Each frame's shift by generalised least squares, and a polynomial through those. Says whether it moved."""
        tile, changes, old = self._tile, self._changes, self.parameters
        backend, data = tile.backend, tile.grids.data
        y, x = (
            backend.upload((-2j * np.pi * f).astype(backend.complex))
            for f in fourier.frequencies(data, tile.grids.extent)
        )
        slopes = tile.xp.stack([fourier.filtered(backend, seen, each) for each in (y[:, None], x[None])])
        dual = likelihood.whitened(*slopes).reshape(2, -1)
        pulls = backend.each(
            lambda run: (changes.frames(run) - changes.mean).reshape(-1, dual.shape[1]) @ dual.T, changes.runs
        )
        sums = backend.download(tile.xp.concatenate([slopes.reshape(2, -1) @ dual.T, *pulls])).astype(float)
        places = old.drifts + sums[2:] @ np.linalg.pinv(sums[:2], 1e-3)
        basis = np.linalg.qr(drift_basis(old))[0]
        terms = basis.T @ places
        scatter = (places - basis @ terms).var(0).sum() + 1e-12
        drifts = basis @ (
            terms * (1 - (SIGNIFICANCE**2 * scatter / ((terms**2).sum(1, keepdims=True) + 1e-30)) ** 2).clip(0)
        )
        if abs(drifts - old.drifts).max() < 2 * tuning.MOVING_DRIFT * tile.grids.unit:
            return False
        self.parameters = dataclasses.replace(old, drifts=drifts)
        self._changes = Changes(tile, self._engine, self._frames, old.gains, drifts)
        self._pilot = self._probes.draw(self._changes, 2)
        return True

    def _climb(self, likelihood: Likelihood, seen: Array, scores: list[Scores]) -> None:
        tile, xp, specimen = self._tile, self._tile.xp, self._specimen
        recorded, expected = (each.specimen / each.frames for each in scores)
        left = self._changes.mean - seen
        if self._hazy:
            left -= self._haze_nodes.spread(xp.maximum(self._haze_nodes.means(left, tile.inside), 0))
        pull, of_mean = likelihood.sent_back(left, seen)
        pointwise, share = tile.backend.pointwise, tile.count / pull.size
        around = tile.smoothed(pointwise(_of_both, expected, of_mean), 0.35)
        curvature = pointwise(_curvature, recorded, expected, around)
        curvature = pointwise(_floored, curvature, curvature.sum(), curvature.size)
        # Where the light's spectrum is weak, the frames show the specimen's own detail bare, and that is far stiffer.
        modes = math.pi * math.prod(tile.grids.extent) / tile.grids.unit**2
        bare = tile.smoothed(specimen.image * scores[1].energy, 0.35)
        steady = pointwise(
            _at_least, curvature, bare, tuning.BARE * (1 + self.statistics.contrast) / modes / scores[1].frames
        )
        penalty = self._prior(tile, specimen.root, curvature, share, tuning.SPECKLE_EVIDENCE)
        descent = penalty.descend(pointwise(_descent, recorded, expected, pull), specimen.ahead, 1 / share)
        momentum = min(self._age / (self._age + 2), tuning.SPECKLE_MOMENTUM)
        specimen.step(
            descent, steady + penalty.stiffness * (2 * tuning.SPECKLE_STEP / share), tuning.SPECKLE_STEP, momentum
        )
        self._age += 1
        tile.part.step()

    def _step(self, frames: float, probes: int, solve_steps: int) -> None:
        model = self._model()
        likelihood, simulated = self._likelihood(model, solve_steps), self._probes.draw(self._changes, probes)(model)
        self._climb(likelihood, self._seen(model), likelihood.scores(self._recorded(frames), simulated))

    def _calibrating_step(self, fit_optics: bool, contrast: float | None) -> None:
        model, changes = self._model(), self._changes
        likelihood, seen = self._likelihood(model, tuning.SOLVE_STEPS[0]), self._seen(model)
        frames, probes = self._recorded(3 * MOST_PROBES), self._probes.draw(changes, MOST_PROBES)(model)
        scores = likelihood.scores(frames, probes, everything=True)
        few = self._probes.draw(changes, FEW)
        self.statistics = improved(self.statistics, self._tile, model, likelihood, few, scores, fit_optics)
        self._tile.part.step(3)
        factor = self._share_out_the_mean(likelihood, seen, contrast)
        self._climb(likelihood, seen, scores)
        self._specimen.scale(factor)
        self.statistics = self.statistics.scaled(factor**-2)

    def calibrate(self, fit_optics: bool, fit_drift: bool, contrast: float | None) -> None:
        """`contrast` is that of a calibration, if there is one."""
        for left in reversed(range(tuning.CALIBRATION_ROUNDS)):
            self._undecided = left > 0
            for _ in range(3 * fit_drift):
                model = self._model()
                if not self._follow_drift(self._likelihood(model, tuning.SOLVE_STEPS[0]), self._seen(model)):
                    break
            for _ in range(tuning.ROUND // 2):
                self._step(tuning.EARLY_FRAMES, tuning.PROBES, tuning.SOLVE_STEPS[0])
                self._calibrating_step(fit_optics, contrast)
        self.parameters = dataclasses.replace(
            self.parameters, pupil=self.statistics.pupil, contrast=self.statistics.contrast
        )

    def approach(self) -> None:
        for _ in range(2 * tuning.ROUND):
            self._step(tuning.EARLY_FRAMES, *tuning.APPROACH)

    def finish(self) -> None:
        tile, (fewest, most), images = self._tile, tuning.SPECKLE_ROUNDS, list[Array]()
        for done in range(1, most + 1):
            total: Array = 0
            for _ in range(tuning.ROUND):
                self._step(math.inf, tuning.PROBES, tuning.SOLVE_STEPS[1])
                total = total + self._specimen.root**2
            images = [*images[-2:], total / tuning.ROUND]
            if done >= fewest:
                before, after = ((b - a) * tile.seen for a, b in itertools.pairwise(images))
                if float((before * after).sum()) <= tuning.JITTER * math.sqrt(
                    float((before**2).sum()) * float((after**2).sum())
                ):
                    break
        self._mean_image = (images[-2] + images[-1]) / 2

    def _misfit(self, recorded: Scores, expected: Scores) -> float:
        """The scatter of the estimated patterns' spectrum about its expectation, over what chance gives.

        It rises if the light has lines, or if the frames are not independent.
        """
        tile = self._tile
        seen, model = (
            tile.backend.download(each.spectrum).astype(float) / each.frames for each in (recorded, expected)
        )
        seen, model = (each + np.roll(each[::-1, ::-1], (1, 1), (0, 1)) for each in (seen, model))
        frequency = fourier.radial_frequency(tile.backend.host, seen.shape, tile.grids.extent, half=False)
        share = frequency / (self._engine.grids.cutoff * tile.grids.spread / tile.grids.binning)
        band = (share > MISFIT_BAND[0]) & (share < MISFIT_BAND[1]) & (model > 1e-6 * model.max())
        return float(
            ((seen[band] / model[band] - 1) ** 2).sum()
            / max(band.sum(), 1)
            / (1 / (recorded.frames - 1) + 1 / expected.frames)
        )

    def fitted(self, upsampling: int) -> Fitted:
        tile, xp = self._tile, self._tile.xp
        image = self._specimen.root**2 if self._mean_image is None else self._mean_image
        model = dataclasses.replace(self._model(), specimen=image)
        likelihood, frames = self._likelihood(model, tuning.SOLVE_STEPS[0]), self._recorded(MOST_PROBES)
        scores = likelihood.scores(frames, self._probes.draw(self._changes, MOST_PROBES)(model), everything=True)
        misfit = self._misfit(*scores)
        ratio = tile.local_ratio(
            *(each.energy / scores[1].energy.mean() * (scores[1].frames / each.frames) for each in scores)
        )
        used = {
            "optics": not np.array_equal(self.statistics.pupil, pupil.IDEAL),
            "drift": self.parameters.drifts.any(),
            "haze": self.parameters.hazy,
        }
        return Fitted(
            tile.in_counts(xp.sqrt(image), 1.0, upsampling),
            1 + tile.without_margin(likelihood.pattern(self._changes.spectra[0][0:1], tile.grids.extent)),
            ratio * (misfit / ratio.mean()),
            misfit,
            0.0,
            frozenset(name for name, is_used in used.items() if is_used),
            self._age,
        )

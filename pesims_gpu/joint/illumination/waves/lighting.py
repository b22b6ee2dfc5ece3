"""The waves on one tile, and Gauss-Newton steps on them.

    light_l(r) = beam_l(r) (1 + sum_k Re(amplitude_lk envelope_k(r) exp(2 pi i k.r)))

A wave has one strength in all the frames that hold it, and a phase in each. Its envelope is a slow distortion of both,
held at nodes. The frames of one set, such as one angle, share a smooth beam, and all beams average 1. r counts from the
field's corner, so all tiles share the amplitudes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ....arrays import Array
from ....backends.forward import Model
from ....tiling.nodes import UNDER_A_BELL
from ... import tuning
from ...terms.base import Fit, nudged
from ...terms.lighting import Lighting
from ...tile import FitTile
from . import amplitudes as tables
from . import evidence
from .sets import find_sets


def _spacing(coherence: float, limits: tuple[float, float]) -> float:
    """Of nodes. The less the bands follow the central one, the closer they are."""
    return float(np.exp(np.interp(coherence, (tuning.INCOHERENT, tuning.COHERENT), np.log(limits))))


class WaveLighting(Lighting):
    """Without `amplitudes` it fits them too. Their sizes are the `strengths`, which are kept.

    `uneven` is the misfit that the differences between the sets would leave without a background for each, or 0 if
    they need none.
    """

    shifts, learning = "fixed", tuning.WAVE_LEARNING

    def __init__(
        self,
        tile: FitTile,
        contrast: float,
        waves: np.ndarray,
        amplitudes: np.ndarray | None,
        strengths: np.ndarray,
        held: np.ndarray | None,
        coherence: float,
        uneven: float,
    ) -> None:
        super().__init__(tile, contrast)
        grids, backend = tile.grids, tile.backend
        self.waves, self._strengths, self._is_calibrating = waves, strengths, amplitudes is None
        self.amplitudes = np.zeros((tile.count, len(waves)), complex) if amplitudes is None else amplitudes
        self._held, self._sets_are_known = self.amplitudes != 0 if held is None else held, held is not None
        # What the bands do not share is mostly smooth, and would be drawn as hatching. The background takes it.
        self.restless = _spacing(coherence, tuning.RESTLESS_SPACING)
        spacing = _spacing(coherence, tuning.ENVELOPE_SPACING)
        self._on_data, self._on_fine = (tile.nodes(each, spacing) for each in (grids.data, grids.fine))
        self._envelopes = np.ones((len(waves), *self._on_data.shape), complex)
        self._weight = tile.inside / tile.xp.sqrt(tile.variance())
        self._is_bent, self.uneven = True, uneven
        if not np.isnan(strengths).all():  # the fit would bend what the overlap has measured, to undo its own smoothing
            self.settled_terms, self.trials = ("aperture", "halo"), self.trials[-1:]
        self._background: Array = 0.0
        self.beams: Array = None
        places = tile.positions()
        self._corner = np.array([each[0] for each in places])
        down, across = (
            np.exp(2j * np.pi * np.outer(k, r)).astype(backend.complex) for k, r in zip(waves.T, places, strict=True)
        )
        self._down, self._across = backend.upload(down[:, :, None]), backend.upload(across[:, None])
        self._renew_carriers()

    def parts(self) -> dict[str, Any]:
        return {"pattern": self._pattern, "origin": None}

    def _light(self, amplitudes: np.ndarray) -> Array:
        light = evidence.mixed(self.tile, np.c_[amplitudes.real, -amplitudes.imag], self._carriers)
        light += 1
        if self.beams is not None:
            light *= self.beams[: len(light)]
        return light

    def _set(self, amplitudes: np.ndarray) -> None:
        self.amplitudes, self._pattern = amplitudes, self._light(amplitudes)

    def _renew_carriers(self) -> None:
        """The real parts of all waves under their envelopes, and then the imaginary parts."""
        backend, envelopes, waves = self.tile.backend, self._envelopes, self._down * self._across
        a, b = (self._on_fine.spread(backend.upload(each)) for each in (envelopes.real, envelopes.imag))
        self._carriers = backend.xp.concatenate([a * waves.real - b * waves.imag, a * waves.imag + b * waves.real])
        self._set(self.amplitudes)

    def mean_over(self, shifts: np.ndarray, gains: np.ndarray, squared: bool = False) -> Array:
        light = self._light(self.amplitudes[: len(gains)])
        return evidence.mixed(self.tile, gains[None] / len(gains), light * light if squared else light)[0]

    def measure_contrast(self, model: Model) -> float:
        return float((abs(self.amplitudes) ** 2).sum(1).mean() / 2) + 1e-6

    def wariness(self, misfit: float) -> float:
        """A few frames cannot average the model's errors out, as a scan's do. They would break lines into dots."""
        return min(max(max(misfit, self.uneven) - tuning.SLIGHT_MISFIT, 1) ** tuning.WARINESS, tuning.MOST_WARINESS)

    def nudged(self, shifts: np.ndarray) -> list[dict[str, Array]]:
        turns = (np.exp(-2j * np.pi * each @ self.waves.T) for each in nudged(0 * shifts, self.tile))
        return [{"pattern": self._light(self.amplitudes * each)} for each in turns]

    def changes(self, images: Array, frames: np.ndarray) -> Array:
        return evidence.mixed(
            self.tile, np.eye(len(frames)) - tables.set_means(self._held[frames], np.ones(len(frames))), images
        )

    def _within_sets(self, images: Array, gains: np.ndarray) -> Array:
        return evidence.mixed(self.tile, np.eye(len(gains)) - tables.set_means(self._held, gains), images)

    def _weighed(self, fit: Fit, specimen: Array, images: Array, weight: Array) -> tuple[Array, Array]:
        still, gains = np.zeros((len(self._carriers), 2)), np.ones(len(self._carriers))
        carriers = Model(specimen, self._carriers, None, still, gains, still, fit.model.transfer)
        return evidence.weighed(fit, carriers, self._within_sets(images, fit.model.gains), weight)

    def _regressed(self, columns: Array, images: Array, gains: np.ndarray) -> np.ndarray:
        """Each frame's amplitudes."""
        count, flat = len(self.waves), columns.reshape(len(columns), -1)
        products = self.tile.xp.concatenate([flat @ flat.T, images.reshape(len(gains), -1) @ flat.T])
        normal, right = np.split(self.tile.backend.download(products).astype(float), [2 * count])
        found = np.linalg.solve(normal + np.eye(2 * count) * (1e-4 * normal.diagonal().mean() + 1e-30), right.T).T
        return np.asarray((found[:, :count] - 1j * found[:, count:]) / gains[:, None])

    def _adopt(self, free: np.ndarray) -> None:
        """Only their phases, and the strengths that were given as NaN."""
        free = tables.on_circles(free, self._held)
        strengths = np.where(np.isnan(self._strengths), tables.strengths_of(free, self._held), self._strengths)
        centre = self._corner + np.divide(self.tile.grids.extent, 2)
        self._set(tables.positive(free / (abs(free) + 1e-30) * strengths, self.waves, centre, self._held))

    def _step_envelopes(self, columns: Array, images: Array, gains: np.ndarray, phase_only: bool) -> None:
        tile, count = self.tile, len(self.waves)
        amplitudes = tables.centred(self.amplitudes, self._held) * gains[:, None]
        along = evidence.mixed(tile, np.c_[amplitudes.real, amplitudes.imag].T, images)
        a, b, c, d = along[:count], along[count:], columns[:count], columns[count:]
        sums = tile.xp.stack([self._on_data.gather(each) for each in (a * c - b * d, a * d + b * c, c * c + d * d)])
        real, imaginary, energy = tile.backend.download(sums).astype(float)
        sureness = energy * (abs(amplitudes) ** 2).sum(0)[:, None, None] / 2 + 1e-30

        def mean(values: np.ndarray) -> np.ndarray:
            return np.asarray((values * sureness).sum((1, 2), keepdims=True) / sureness.sum((1, 2), keepdims=True))

        # Each node keeps as much of its departure as the spread of all of them says is real.
        free = self._envelopes * (1 + (real - 1j * imaginary) / sureness)
        noise = 2 * UNDER_A_BELL * tuning.ENVELOPE_DOUBT / sureness
        spread = (mean(abs(free - mean(free)) ** 2) - mean(noise)).clip(1e-4)
        envelopes = mean(free) + (free - mean(free)) * spread / (spread + noise)
        size = abs(envelopes) + 1e-30
        self._is_bent = bool(mean(np.angle(envelopes / (mean(envelopes) + 1e-30)) ** 2).max() > tuning.STRAIGHT**2)
        kept = 1 if phase_only else (size / mean(size)).clip(*tuning.ENVELOPE_RANGE)
        self._envelopes, self._sureness = envelopes / size * kept, sureness
        self._renew_carriers()

    def begin(self, fit: Fit) -> None:
        """The mean image is enough to show where the waves lie. Its dark parts are mostly noise, so all weigh alike."""
        tile, gains, detail = self.tile, fit.model.gains, evidence.detail_of_the_mean(fit)
        frames = fit.operator.frames(np.arange(tile.count))
        weight = tile.inside * (self._weight.sum() / tile.inside.sum())
        if self._is_calibrating and not self._sets_are_known:
            self._held = find_sets(self._regressed(*self._weighed(fit, detail, frames, weight), gains), self.waves)
        columns, changes = self._weighed(fit, detail, frames, weight)
        if self._is_calibrating:
            self._adopt(self._regressed(columns, changes, gains))
        now = tables.centred(self.amplitudes, self._held) * gains[:, None]
        changes -= evidence.mixed(tile, np.c_[now.real, -now.imag], columns)
        self._step_envelopes(columns, changes, gains, phase_only=True)
        if self._is_calibrating:
            self._adopt(self._regressed(*self._weighed(fit, detail, frames, weight), gains))
        self.beams = evidence.beams(fit, tables.set_means(self._held, np.ones(len(gains))))
        self._set(self.amplitudes)

    def _step_background(self, fit: Fit, done: int) -> None:
        if (step := evidence.background_of_sets(fit, tables.set_means(self._held, fit.model.gains))) is None:
            return
        self._background = images = self._background + step
        fit.data.set_background("sets", lambda run: images.take(self.tile.backend.constant(run), 0), fit.model)
        if not self.uneven:
            self.uneven = 1 + float(
                (self.tile.xp.square(step * self._weight)).sum() / (len(step) * self.tile.inside.sum())
            )
            self.trials = (*self.trials, done + 1)

    def prepare(self, fit: Fit, done: int) -> None:
        gains = fit.model.gains
        if done in tuning.SET_ROUNDS and (self.uneven or (self._is_calibrating and done == tuning.SET_ROUNDS[0])):
            self._step_background(fit, done)
        if done not in tuning.WAVE_ROUNDS[not self._is_calibrating] or not (self._is_calibrating or self._is_bent):
            return
        columns, left = self._weighed(fit, evidence.believed_part(fit), evidence.residuals(fit), self._weight)
        if self._is_calibrating:
            before = self.amplitudes
            self._adopt(before + self._regressed(columns, left, gains))
            # In dim light the mean image's noise makes the first strengths too low, and with them the smoothing.
            self.suit(self.measure_contrast(fit.model))
            change = tables.centred(self.amplitudes - before, self._held) * gains[:, None]
            left -= evidence.mixed(self.tile, np.c_[change.real, -change.imag], columns)
        self._step_envelopes(columns, left, gains, phase_only=False)

    def mean_phases(self) -> np.ndarray:
        """The amplitudes, with each envelope's mean phase taken into them."""
        return np.asarray(self.amplitudes * np.exp(1j * np.angle((self._envelopes * self._sureness).sum((1, 2)))))

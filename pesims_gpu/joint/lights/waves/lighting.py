"""The waves on one piece, and Gauss-Newton steps on them.

    light_l(r) = 1 + sum_k Re(amplitude_lk envelope_k(r) exp(2 pi i k.r))

A wave has one strength in all the frames that hold it, and a phase in each. Its envelope is a slow distortion of both,
held at nodes. r counts from the field's corner, so all pieces share the amplitudes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ....arrays import Array
from ....backends.forward import Model
from ....planning.pieces import Piece
from ... import tuning
from ...ground import Ground
from ...nodes import UNDER_A_BELL
from ...terms.base import Fit, nudged
from ...terms.lighting import Lighting
from . import amplitudes as tables
from . import evidence


class WaveLighting(Lighting):
    """Without `amplitudes` it fits them too. `strengths` are those of an earlier plane, and are kept.

    `uneven` is the misfit that there was before the sets were evened out, or 0 if they have no need of that.
    """

    shifts, learning = "fixed", tuning.WAVE_LEARNING

    def __init__(
        self,
        ground: Ground,
        contrast: float,
        piece: Piece,
        waves: np.ndarray,
        amplitudes: np.ndarray | None,
        strengths: np.ndarray | None,
        uneven: float,
    ) -> None:
        super().__init__(ground, contrast)
        grids, backend = ground.grids, ground.backend
        self.waves, self._strengths, self._is_patch = waves, strengths, amplitudes is None
        self.amplitudes = np.zeros((ground.count, len(waves)), complex) if amplitudes is None else amplitudes
        self._held, self.restless = self.amplitudes != 0, tuning.RESTLESS_SPACING[1]
        self._on_data, self._on_fine = (
            ground.nodes(each, tuning.ENVELOPE_SPACING) for each in (grids.data, grids.fine)
        )
        self._envelopes = np.ones((len(waves), *self._on_data.shape), complex)
        self._weight = ground.inside / ground.xp.sqrt(ground.variance())
        self._is_bent, self.uneven = True, uneven
        self._corner = np.array([span.start for span in piece]) - grids.before * grids.binning
        places = (self._corner[i] + np.arange(grids.fine[i]) * grids.pitch[i] for i in (0, 1))
        down, across = (
            np.exp(2j * np.pi * np.outer(k, r)).astype(backend.complex) for k, r in zip(waves.T, places, strict=True)
        )
        self._down, self._across = backend.upload(down[:, :, None]), backend.upload(across[:, None])
        self._renew_carriers()

    def parts(self) -> dict[str, Any]:
        return {"pattern": self._pattern, "origin": None}

    def _light(self, amplitudes: np.ndarray) -> Array:
        light = evidence.mixed(self.ground, np.c_[amplitudes.real, -amplitudes.imag], self._carriers)
        light += 1
        return light

    def _set(self, amplitudes: np.ndarray) -> None:
        self.amplitudes, self._pattern = amplitudes, self._light(amplitudes)

    def _renew_carriers(self) -> None:
        """The real parts of all waves under their envelopes, and then the imaginary parts."""
        backend, envelopes, waves = self.ground.backend, self._envelopes, self._down * self._across
        a, b = (self._on_fine.spread(backend.upload(each)) for each in (envelopes.real, envelopes.imag))
        self._carriers = backend.xp.concatenate([a * waves.real - b * waves.imag, a * waves.imag + b * waves.real])
        self._set(self.amplitudes)

    def mean_over(self, shifts: np.ndarray, gains: np.ndarray, squared: bool = False) -> Array:
        light = self._light(self.amplitudes[: len(gains)])
        return evidence.mixed(self.ground, gains[None] / len(gains), light * light if squared else light)[0]

    def measure_contrast(self, model: Model) -> float:
        return float((abs(self.amplitudes) ** 2).sum(1).mean() / 2) + 1e-6

    def wariness(self, misfit: float) -> float:
        """A few frames cannot average the model's errors out, as a scan's do. They would break lines into dots."""
        return min(max(max(misfit, self.uneven) - tuning.SLIGHT_MISFIT, 1) ** tuning.WARINESS, tuning.MOST_WARINESS)

    def nudged(self, shifts: np.ndarray) -> list[dict[str, Array]]:
        turns = (np.exp(-2j * np.pi * each @ self.waves.T) for each in nudged(0 * shifts, self.ground))
        return [{"pattern": self._light(self.amplitudes * each)} for each in turns]

    def _within_sets(self, images: Array, gains: np.ndarray) -> Array:
        return evidence.mixed(self.ground, np.eye(len(gains)) - tables.set_means(self._held, gains), images)

    def _weighed(self, fit: Fit, specimen: Array, images: Array, weight: Array) -> tuple[Array, Array]:
        still, gains = np.zeros((len(self._carriers), 2)), np.ones(len(self._carriers))
        carriers = Model(specimen, self._carriers, None, still, gains, still, fit.model.transfer)
        return evidence.weighed(fit, carriers, self._within_sets(images, fit.model.gains), weight)

    def _regressed(self, columns: Array, images: Array, gains: np.ndarray) -> np.ndarray:
        """Each frame's amplitudes."""
        count, flat = len(self.waves), columns.reshape(len(columns), -1)
        products = self.ground.xp.concatenate([flat @ flat.T, images.reshape(len(gains), -1) @ flat.T])
        normal, right = np.split(self.ground.backend.download(products).astype(float), [2 * count])
        found = np.linalg.solve(normal + np.eye(2 * count) * (1e-4 * normal.diagonal().mean() + 1e-30), right.T).T
        return np.asarray((found[:, :count] - 1j * found[:, count:]) / gains[:, None])

    def _adopt(self, free: np.ndarray, leeway: float | None = None) -> None:
        """With a `leeway`, the strengths may never exceed these by more than that share."""
        free = tables.on_circles(free, self._held)
        strengths = tables.strengths_of(free, self._held)
        if leeway is not None:
            self._strongest = strengths * (1 + leeway)
        strengths = np.minimum(strengths, self._strongest) if self._strengths is None else self._strengths
        centre = self._corner + np.divide(self.ground.grids.extent, 2)
        self._set(tables.positive(free / (abs(free) + 1e-30) * strengths, self.waves, centre, self._held))

    def _step_envelopes(self, columns: Array, images: Array, gains: np.ndarray, phase_only: bool) -> None:
        ground, count = self.ground, len(self.waves)
        amplitudes = tables.centred(self.amplitudes, self._held) * gains[:, None]
        along = evidence.mixed(ground, np.c_[amplitudes.real, amplitudes.imag].T, images)
        a, b, c, d = along[:count], along[count:], columns[:count], columns[count:]
        sums = ground.xp.stack([self._on_data.gather(each) for each in (a * c - b * d, a * d + b * c, c * c + d * d)])
        real, imaginary, energy = ground.backend.download(sums).astype(float)
        sureness = energy * (abs(amplitudes) ** 2).sum(0)[:, None, None] / 2 + 1e-30

        def mean(values: np.ndarray) -> np.ndarray:
            return np.asarray((values * sureness).sum((1, 2), keepdims=True) / sureness.sum((1, 2), keepdims=True))

        # Each node keeps as much of its departure as the spread of all of them says is real.
        free, noise = (
            self._envelopes * (1 + (real - 1j * imaginary) / sureness),
            2 * UNDER_A_BELL * tuning.ENVELOPE_DOUBT / sureness,
        )
        spread = (mean(abs(free - mean(free)) ** 2) - mean(noise)).clip(1e-4)
        envelopes = mean(free) + (free - mean(free)) * spread / (spread + noise)
        size = abs(envelopes) + 1e-30
        self._is_bent = bool(mean(np.angle(envelopes / (mean(envelopes) + 1e-30)) ** 2).max() > tuning.STRAIGHT**2)
        kept = 1 if phase_only else (size / mean(size)).clip(*tuning.ENVELOPE_RANGE)
        self._envelopes, self._sureness = envelopes / size * kept, sureness
        self._renew_carriers()

    def begin(self, fit: Fit) -> None:
        """The mean image is enough to show where the waves lie. Its dark parts are mostly noise, so all weigh alike."""
        ground, gains, (detail, clarity) = self.ground, fit.model.gains, evidence.detail_of_the_mean(fit)
        frames, weight = (
            fit.operator.frames(np.arange(ground.count)),
            ground.inside * (self._weight.sum() / ground.inside.sum()),
        )
        leeway = min(clarity**4 / (1.001 - clarity**4), tuning.MOST_LEEWAY)
        if self._is_patch:
            self._held = tables.find_sets(
                self._regressed(*self._weighed(fit, detail, frames, weight), gains), self.waves
            )
        columns, changes = self._weighed(fit, detail, frames, weight)
        if self._is_patch:
            self._adopt(self._regressed(columns, changes, gains), leeway)
        now = tables.centred(self.amplitudes, self._held) * gains[:, None]
        changes -= evidence.mixed(ground, np.c_[now.real, -now.imag], columns)
        self._step_envelopes(columns, changes, gains, phase_only=True)
        if self._is_patch:
            self._adopt(self._regressed(*self._weighed(fit, detail, frames, weight), gains), leeway)

    def prepare(self, fit: Fit, done: int) -> None:
        gains = fit.model.gains
        if done in tuning.SET_ROUNDS and (self.uneven or (self._is_patch and done == tuning.SET_ROUNDS[0])):
            differed = evidence.even_out_the_sets(fit, tables.set_means(self._held, gains))
            if differed and not self.uneven:
                self.uneven, self.trials = fit.misfit, (*self.trials, done + 1)
        if done not in tuning.WAVE_ROUNDS[not self._is_patch] or not (self._is_patch or self._is_bent):
            return
        columns, left = self._weighed(fit, evidence.believed_part(fit), evidence.residuals(fit), self._weight)
        if self._is_patch:
            before = self.amplitudes
            self._adopt(before + self._regressed(columns, left, gains))
            change = tables.centred(self.amplitudes - before, self._held) * gains[:, None]
            left -= evidence.mixed(self.ground, np.c_[change.real, -change.imag], columns)
        self._step_envelopes(columns, left, gains, phase_only=False)

    def mean_phases(self) -> np.ndarray:
        """The amplitudes, with each envelope's mean phase taken into them."""
        return np.asarray(self.amplitudes * np.exp(1j * np.angle((self._envelopes * self._sureness).sum((1, 2)))))

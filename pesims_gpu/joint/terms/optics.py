"""The detection's transfer function, by Gauss-Newton steps on the terms of its pupil."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array
from ...backends import fourier
from ...optics import pupil
from .. import tuning
from ..subsets import some_frames
from ..tile import FitTile, ImageTile
from .base import Fit, Term, support
from .lighting import Lighting
from .linearised import Linearised

#: One step looks at so many frames.
FRAMES = 8


def _raised(xp: Any, frequency: Array, knee: float) -> Array:
    return 1 + 0.1 * xp.square(frequency) / (xp.square(frequency) + knee)


def sharpenings(tile: ImageTile, image: Array, extent: Any) -> list[Array]:
    """An image with a little more of its middle frequencies, or of its high ones."""
    backend, frequency = tile.backend, fourier.radial_frequency(tile.backend, image.shape, extent)
    return [
        fourier.filtered(backend, image, backend.pointwise(_raised, frequency, knee / tile.grids.unit**2))
        for knee in (0.05, 1.0)
    ]


class Detection(Term):
    name = "optics"

    def __init__(self, tile: FitTile, terms: np.ndarray, free: bool, lighting: Lighting) -> None:
        self._tile, self._free, self._lighting = tile, free, lighting
        self._first = terms
        self._adopt(terms)

    def _adopt(self, terms: np.ndarray) -> None:
        self.terms, self.transfer = terms, self._tile.transfer(terms)
        self.in_use = not np.array_equal(terms, pupil.IDEAL)

    @property
    def _has_moved(self) -> bool:
        return self.terms is not self._first

    def parts(self) -> dict[str, Any]:
        return {"transfer": self.transfer}

    def learnt(self) -> dict[str, Any]:
        return {"pupil": self.terms}

    def calibrate(self, fit: Fit, done: int) -> bool:
        """The optics that it started from stay if they serve as well in the trials. Each step looks at other frames."""
        if not (self._free and (done in self._lighting.trials or self._has_moved)):
            return False
        better, gain = self._better(fit, done)
        if better is not self.terms:
            self._adopt(better)
        return gain > tuning.MOVING_OPTICS

    def _passed(self, *pupils: np.ndarray) -> np.ndarray:
        """Their one-sided transfer functions, on the smallest grid that holds the band."""
        return np.array([self._tile.in_band(each, self._tile.grids.data, half=True)[0] for each in pupils])

    def _answers(self, here: Linearised) -> Callable[[np.ndarray], Array]:
        """To changes of what is `_passed`. The frames are linear in that, so one unblurred image serves them all."""
        backend, data = self._tile.backend, self._tile.grids.data
        clear = dataclasses.replace(here.model, transfer=backend.xp.ones_like(self.transfer), background=None)
        sharp = here.operator.predict(clear, here.frames)

        def answers(changes: np.ndarray) -> Array:
            grid = changes.shape[1], 2 * changes.shape[2] - 1
            spectra = backend.rfft2(sharp, grid) * backend.upload(changes.astype(backend.complex)[:, None])
            images = backend.irfft2(spectra, data, grid)
            images *= here.weight
            return images

        return answers

    def _better(self, fit: Fit, turn: int) -> tuple[np.ndarray, float]:
        """The terms, and the share by which they lower the misfit."""
        backend, xp = self._tile.backend, self._tile.xp
        here = Linearised(fit, some_frames(self._tile.count, FRAMES, turn))
        answers, (terms, nudges) = self._answers(here), pupil.nudges(self.terms, self._tile.widest)
        passed = self._passed(*(terms + np.diag(nudges)), self.terms, terms)
        columns = answers(passed[:-1] - passed[-1])
        columns[-1] += here.residual
        trade_offs = backend.each(lambda parts: here.answer(**parts)[None], fit.trade_offs())
        images = xp.concatenate([columns, here.residual[None], *trade_offs])
        flat, size = images.reshape(len(images), -1), len(terms)
        products = backend.download(flat @ flat.T).astype(float)
        inverse = np.linalg.pinv(products[size + 2 :, size + 2 :], 1e-6)
        free = inverse @ products[size + 2 :, : size + 2]
        products = products[: size + 2, : size + 2] - products[: size + 2, size + 2 :] @ free

        # In strides, with a damping that lets a whole stride cost a little of the misfit.
        scale, misfit = pupil.STRIDE / nudges, products[size + 1, size + 1]
        normal, right = products[:size, :size] * np.outer(scale, scale), products[:size, size] * scale
        room = (
            each * ~np.isin(pupil.TERMS, self._lighting.settled_terms) for each in pupil.room(terms, self._tile.widest)
        )
        change = pupil.bounded_step(normal + np.eye(size) * (2e-3 * misfit + 1e-30), right, *room)
        self._lighting.absorb(float(free[-1, size] - free[-1, :size] @ (change * scale)))
        left_over = products[size, size] - 2 * change @ right + change @ normal @ change
        # A pupil that has been measured without an image takes more evidence to overrule.
        needed = support(fit) * (2 if self._lighting.settled_terms else 1)
        if not self._has_moved and left_over > (1 - needed) * misfit:
            return self.terms, 0.0

        # Aberrations act by their squares, which the step above cannot know. So try it, and half of it.
        candidates = [self._first, self.terms, terms + change * pupil.STRIDE, terms + change * pupil.STRIDE / 2]
        changes = self._passed(*candidates) - passed[-2]
        left = (here.residual - answers(changes)).reshape(len(candidates), -1)
        along = backend.download(flat[size + 2 :] @ left.T).astype(float)
        misfits = backend.download((left * left).sum(1)) - (along * (inverse @ along)).sum(0)
        best = int(np.argmin(misfits * [1 - needed, 1, 1, 1]))
        return candidates[best], float(1 - misfits[best] / (misfits[1] + 1e-30))

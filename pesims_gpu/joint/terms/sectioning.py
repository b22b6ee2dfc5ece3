"""Telling haze from a smooth specimen, for a fit that starts with both in the specimen.

Only what is in focus follows the light. Plain steps would take hundreds of rounds to move light between the two, since
the mean image holds their sum so firmly. So it is moved outright, by Gauss-Newton steps on the frames' changes.
"""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any

import numpy as np

from ...arrays import Array
from ...backends import fourier
from .. import tuning
from ..subsets import some_frames
from .background import Background
from .base import Fit, Term
from .lighting import Lighting
from .specimen import Specimen

#: The edges of the specimen's bands, in cutoffs. Haze lives in the first, and the next two show what to expect there.
BANDS = (0, 0.1, 0.18, 0.33, np.inf)
#: One step looks at so many frames.
FRAMES = 24


class Sectioning(Term):
    """`is_clear` is what the calibration region showed: see `Parameters.sectioning`."""

    def __init__(
        self, fit: Fit, specimen: Specimen, haze: Background, lighting: Lighting, is_clear: bool | None
    ) -> None:
        self._lighting = lighting
        self._tile = tile = fit.tile
        self._specimen, self._haze, self._frames = specimen, haze, some_frames(tile.count, FRAMES)
        self._weight = tile.inside / tile.xp.sqrt(tile.variance())
        is_needed = is_clear is None or haze.restless or haze.in_focus < tuning.IN_FOCUS
        share, expected, is_clear = self._share_in_focus(fit) if is_clear is None else (haze.in_focus, 1.0, is_clear)
        if is_needed:
            haze.begin(share)
        self._is_clear = haze.in_use and is_clear
        if self._is_clear:
            self._exchange(fit, expected)
        elif haze.in_use:
            self._lower_the_floor(fit, 1 - share)

    def learnt(self) -> dict[str, Any]:
        return {"sectioning": self._is_clear}

    def _hand_over(self, fit: Fit, left: Array) -> None:
        self._haze.add(self._tile.blurred(self._specimen.image - left, fit.model.transfer))
        self._specimen.replace(left)

    def _lower_the_floor(self, fit: Fit, share: float) -> None:
        """Where it is known only that some `share` of all the light is haze, no more than a smooth floor is taken."""
        tile, image = self._tile, self._specimen.image
        nodes, floor = tile.nodes(tile.grids.fine, tuning.HAZE_SPACING), image
        for _ in range(3):
            floor = nodes.mean(tile.xp.minimum(image, floor), tile.seen + 1e-3)
        taken = min(share * float((image * tile.seen).sum() / (floor * tile.seen).sum()), 1)
        self._hand_over(fit, tile.xp.maximum(image - taken * floor, tuning.FLOOR * floor))

    def _changes(self, fit: Fit, specimen: Array | None) -> Array:
        """Of the frames, or of what a specimen would give, whitened. Flicker of the haze is as smooth as the haze."""
        tile, model = self._tile, dataclasses.replace(fit.model, specimen=specimen, background=None)
        frames = fit.operator.frames(self._frames) if specimen is None else fit.operator.predict(model, self._frames)
        frames = frames / tile.backend.upload(model.gains[self._frames, None, None])
        changes = self._lighting.changes(frames, self._frames) * tile.inside
        return fourier.filtered(tile.backend, changes, tile.high_pass(tuning.FLICKER)) * self._weight

    def _share_in_focus(self, fit: Fit) -> tuple[float, float, bool]:
        """Of the smooth light. And how much of the model's changes to expect of it, since the optics may be wrong.

        And whether that can be told place by place.
        """
        tile, frequency = self._tile, self._tile.frequency(self._tile.grids.fine)
        bands = ((frequency >= low) & (frequency < high) for low, high in itertools.pairwise(BANDS))
        parts = (fourier.filtered(tile.backend, self._specimen.image, each) for each in bands)
        flat = tile.xp.stack([self._changes(fit, each).ravel() for each in (*parts, None)])
        products = tile.backend.download(flat @ flat.T).astype(float)
        normal, doubt = products[:4, :4], tuning.SECTIONING_DOUBT
        smooth, near, far, _ = np.linalg.solve(normal + doubt * np.eye(4), products[:4, 4] + doubt)
        expected = float(np.clip(max(near, far), 0.05, 1))
        # Light that is too fine for a smooth specimen to show it cannot tell.
        trust = normal[0, 0] / (normal[0, 0] + 0.01 * normal.trace() + doubt)
        per_node = normal[0, 0] * smooth**2 * (tuning.HAZE_SPACING * tile.grids.unit) ** 2 / np.prod(tile.grids.extent)
        is_clear = expected > tuning.LEAST_EXPECTED and per_node > tuning.LEAST_PER_NODE
        return 1 - trust * (1 - min(max(smooth / expected, 0), 1)), expected, bool(is_clear)

    def _exchange(self, fit: Fit, expected: float) -> None:
        tile, image = self._tile, self._specimen.image
        even = self._changes(fit, tile.xp.ones_like(image))
        left = self._changes(fit, None) / expected - self._changes(fit, image)
        on_data, on_fine = (tile.nodes(each, tuning.HAZE_SPACING) for each in (tile.grids.data, tile.grids.fine))
        pull, sureness = (on_data.gather((even * each).sum(0)) for each in (left, even))
        # A node may be wrong by about its own light.
        light = on_data.means(tile.xp.maximum(tile.mean, 0), tile.inside) + 0.01
        moved = on_fine.spread(pull / (sureness + 1 / light**2 + 0.02 * sureness.mean()))
        room = fourier.resample(tile.backend, self._haze.image, tile.grids.fine)
        self._hand_over(fit, tile.xp.maximum(image + tile.xp.minimum(moved, room), tuning.FLOOR * image))

    def prepare(self, fit: Fit, done: int) -> None:
        if self._is_clear and done in tuning.EXCHANGE_ROUNDS:
            self._exchange(fit, 1.0)

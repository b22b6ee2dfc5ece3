"""The joint fit's hot steps on a few random numbers, for the self-check. A whole fit would take too long."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..arrays import Array
from ..backends import recurrence
from ..backends.base import Backend, Chain, Cutout
from ..backends.forward import LABELS, Model, Recording, Weighing
from ..backends.positive import PositiveStep
from ..planning.fit_tiles import FitGrids
from ..planning.grids import Grids

TILE = FitGrids((24, 36), 2, 1, 3, extent=(60, 84), data=(30, 42), fine=(36, 50), unit=1 / 0.15)
GRIDS, FRAMES = Grids(TILE.data, (24, 28), TILE.fine, 0.3), 5


def outcomes(backend: Backend) -> list[np.ndarray]:
    """Of the projection, the positive step, the speckle solve and the refinement."""
    rng = np.random.default_rng(0)

    def some(*shape: int) -> Array:
        return backend.upload(0.5 + rng.random(shape))

    with backend.active():
        frames, image, which = some(FRAMES, *TILE.data), some(*TILE.fine), np.arange(FRAMES)
        image[:, :4] = image[:, -4:] = 0  # back ends may differ in the warp at the very edge, which is a margin
        labels = backend.upload(rng.integers(0, LABELS + 1, TILE.data).astype(float))
        operator = backend.operator(TILE, Recording(frames, labels, some(*TILE.data), 0.7))
        shifts, drifts, scan = rng.uniform(-1, 1, (3, FRAMES, 2))
        transfer = backend.upload(np.fft.fft2(rng.random(TILE.fine) ** 20 / 80).astype(backend.complex))
        model = Model(image, some(47, 63), np.array([4.5, 4.5]), shifts, 1 + which / 9, drifts, transfer)
        model = dataclasses.replace(model, background=some(*TILE.data), warp=some(2, 2, *TILE.fine), scan=scan)
        sums = operator.project(model, which, Weighing())
        sums = dataclasses.replace(sums, specimen=sums.specimen[:, 4:-4])
        found = [operator.predict(model, which), *vars(sums).values()]
        a, b, c, d, e = some(5, *TILE.fine)
        found += backend.positive_step(PositiveStep(a, b, c, d, e, 0.75, 0.9, 0.5, 0.7, 0.2))
        found.append(backend.filtered(image, some(24, 15), GRIDS.work, TILE.data))

        engine = backend.engine(GRIDS)
        cutout = Cutout(np.arange(TILE.data[0]), np.arange(TILE.data[1]), some(*TILE.data), some(*TILE.data))
        guide = engine.prepare_guide(some(*GRIDS.work) / 16)
        spectra = engine.spectra(engine.prepare_cutout(cutout), frames)
        for links in (2, 5):  # a GPU takes a short chain in one launch, and a long one as it would a large one
            chain = engine.prepare_chain(
                Chain((None, *some(links - 1, *GRIDS.work), None), (*some(links, *GRIDS.work),))
            )
            solved = engine.solve(chain, guide, recurrence.inverse(3, 0.1), spectra)
            found.append(engine.cross_power(spectra, engine.through(chain, solved)))

        bank = backend.filter_bank(GRIDS, some(2, *TILE.fine), some(*TILE.fine) / 9)
        found.append(bank.from_layout(bank.descend(bank.to_layout(a), bank.to_layout(b), bank.to_layout(c), 2)))
        return [backend.download(each) for each in found]

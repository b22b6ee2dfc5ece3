"""The joint fit's operator in plain array code. Shifting the pattern is a product with two banded matrices."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..planning.budget import SCAN_SAMPLES
from ..planning.fit_tiles import FitGrids
from . import fourier
from .base import Backend
from .forward import (
    LABELS,
    LAGRANGE,
    MOST_WARP,
    OUTSIDE,
    Model,
    Operator,
    Recording,
    Sums,
    Weighing,
    by_pairs,
    reading_places,
    spline_taps,
)


def _along(array: Array, axis: int, start: int, stop: int | None) -> Array:
    return array[(..., slice(start, stop), slice(None))[: 1 - axis]]


class _Batch:
    """Some pairs on their way through the model, keeping what the way back needs."""

    def __init__(self, backend: Backend, grids: FitGrids, model: Model, pairs: np.ndarray) -> None:
        self.backend, self.xp, self.grids, self.model = backend, backend.xp, grids, model
        self.frames = by_pairs(np.arange(len(model.gains)))[pairs].ravel()
        self.gains = backend.upload(by_pairs(model.gains, 0)[pairs].reshape(-1, 1, 1))
        if model.origin is not None:
            places = reading_places(model.origin, model.shifts[self.frames], model.pattern.shape[-2:], grids)
            self.rows, self.columns = (self._banded(axis, places[:, axis]) for axis in (0, 1))
        y, x = fourier.frequencies(grids.fine, grids.extent, half=False)
        drifts = by_pairs(model.drifts)[pairs].mean(1)
        down, across = (np.exp(-2j * np.pi * np.outer(d, f)) for d, f in zip(drifts.T, (y, x), strict=True))
        band = np.hypot(y[:, None], x) * grids.unit < 1
        ramps = (backend.upload(each.astype(backend.complex)) for each in (down[:, :, None], across[:, None]))
        self.transfer = model.transfer * backend.upload(band) * next(ramps) * next(ramps)

    def _banded(self, axis: int, places: np.ndarray) -> Array:
        """(frames, fine, pattern) for y, and its transpose for x."""
        xp, upload = self.xp, self.backend.upload
        first, weights = spline_taps(places)
        lags = np.arange(self.model.pattern.shape[axis - 2]) - np.arange(self.grids.fine[axis])[:, None]
        table = np.zeros((len(first), np.ptp(lags) + 1))
        np.put_along_axis(table, first[:, None] + np.arange(4) - lags.min(), weights, 1)
        return xp.ascontiguousarray(upload(table).take(upload((lags.T if axis else lags) - lags.min()), 1))

    def _warped(self, images: Array, sign: int) -> Array:
        if self.model.warp is None or self.model.scan is None:
            return images
        xp, scan = self.xp, self.backend.upload(sign * self.model.scan[self.frames][:, :, None, None])
        for axis in (-2, -1):
            fields = self.model.warp[axis]
            move = (fields[0] * scan[:, 0] + fields[1] * scan[:, 1]).clip(-MOST_WARP, MOST_WARP)
            edge = xp.zeros_like(_along(images, axis, 0, 2))
            padded, length = xp.concatenate([edge, images, edge], axis), images.shape[axis]
            taps = [_along(padded, axis, k, k + length) for k in range(5)]
            images = 0
            for row in LAGRANGE[::-1].tolist():
                images = images * move + sum(w * tap for w, tap in zip(row, taps, strict=True) if w)
        return images

    def _filtered(self, images: Array, transfer: Array, forward: bool) -> Array:
        backend, fine, data = self.backend, self.grids.fine, self.grids.data
        packed = images[::2].astype(backend.complex)
        packed.imag[...] = images[1::2]
        if forward:
            spectra = fourier.regrid(backend, backend.fft2(packed) * transfer, fine, data, half=False)
        else:
            spectra = fourier.regrid(backend, backend.fft2(packed), data, fine, half=False) * transfer
        packed = backend.fft2(spectra, inverse=True)
        return self.xp.stack([packed.real, packed.imag], 1).reshape(-1, *packed.shape[1:])

    def signal(self) -> Array:
        pattern = self.model.pattern
        pattern = pattern if pattern.ndim == 2 else pattern.take(self.backend.upload(self.frames), 0)
        is_light = self.model.origin is None
        self.light = (
            pattern * self.gains if is_light else self._warped(self.rows @ pattern @ self.columns * self.gains, 1)
        )
        return self._filtered(self.light * self.model.specimen, self.transfer, forward=True)

    def background(self) -> Array:
        return 0.0 if self.model.background is None else self.model.background * self.gains

    def back(self, images: Array) -> tuple[Array, Array | None]:
        seen = self._filtered(images, self.transfer.conj(), forward=False)
        specimen = (seen * self.light).sum(0)
        if self.model.pattern.ndim == 3:
            return specimen, None
        lit = self._warped(seen * self.model.specimen, -1) * self.gains @ self.columns.swapaxes(1, 2)
        return specimen, self.rows.reshape(-1, self.rows.shape[2]).T @ lit.reshape(-1, lit.shape[2])


class PortableOperator(Operator):
    def __init__(self, backend: Backend, grids: FitGrids, recording: Recording) -> None:
        self.backend, self.grids, self.recording = backend, grids, recording

    def frames(self, which: np.ndarray) -> Array:
        return self.recording.frames.take(self.backend.constant(which), 0)

    def load(self, first: int, images: Array) -> None:
        self.recording.frames[first : first + len(images)] = images

    def _runs(self, which: np.ndarray) -> Iterator[np.ndarray]:
        size = max(SCAN_SAMPLES[self.backend.name == "cuda"] // (2 * self.grids.fine[0] * self.grids.fine[1]), 1)
        return (which[2 * start : 2 * (start + size) : 2] // 2 for start in range(0, (len(which) + 1) // 2, size))

    def predict(self, model: Model, which: np.ndarray) -> Array:
        def one(pairs: np.ndarray) -> Array:
            batch = _Batch(self.backend, self.grids, model, pairs)
            return batch.signal() + batch.background()

        return self.backend.xp.concatenate(list(self.backend.map(one, self._runs(which))))[: len(which)]

    def _projected(self, model: Model, pairs: np.ndarray, weighing: Weighing) -> list[Array]:
        backend, xp, recording = self.backend, self.backend.xp, self.recording
        batch, index = _Batch(backend, self.grids, model, pairs), (2 * pairs[:, None] + np.arange(2)).ravel()
        signal, background = batch.signal(), batch.background()
        frames, expected = self.frames(batch.frames), signal + background
        present = backend.upload((index < len(recording.frames))[:, None, None] * 1.0)
        inside = (recording.labels > OUTSIDE) * present
        held = inside * (recording.labels == backend.upload(index[:, None, None] % LABELS + 1.0))
        miss = frames - expected
        deviance = miss * miss / (recording.dark + recording.gain * xp.maximum(expected + miss / 3, 0))
        variance = recording.dark + recording.gain * xp.maximum(expected, 0)
        sent = (weighing.data * (frames - background) + weighing.signal * signal) / variance + weighing.flat
        sent *= inside - held if weighing.held_out else inside
        misfits = xp.stack([(deviance * (inside - held)).sum(), (deviance * held).sum()])
        return [*batch.back(sent), None if model.background is None else (sent * batch.gains).sum(0), misfits]

    def project(self, model: Model, which: np.ndarray, weighing: Weighing) -> Sums:
        parts = self.backend.map(lambda pairs: self._projected(model, pairs, weighing), self._runs(which))
        totals = next(parts)
        for part in parts:
            totals = [None if a is None else a + b for a, b in zip(totals, part, strict=True)]
        return Sums(*totals)

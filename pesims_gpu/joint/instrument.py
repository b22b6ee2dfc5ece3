"""Gauss-Newton steps on the microscope: each frame's shift and brightness, the drift, and the transfer function.

Derivatives are differences of the model itself, so they hold for every term that it has. The normal equations are
formed on the device, and solved on the host.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.scan import OUTSIDE, by_pairs
from . import pupil
from .descent import Descent, Microscope
from .light import FittedLight, KnownLight

#: Differences are taken over this many PSF widths, and a step of a shift is at most the second figure.
NUDGE, LONGEST_STEP = 0.01, 0.15
#: The drift is a polynomial of this degree in time. The specimen takes up part of it, so its steps are lengthened.
DRIFT_DEGREE, DRIFT_RELAXATION = 3, 1.7
#: A term is supported if it explains this share of the misfit.
SUPPORT = 0.01
#: Pairs of frames that one step on the transfer function looks at.
OPTICS_PAIRS = 4
#: Pairs of frames at a time, which bounds the memory.
RUN = 8
#: With no defocus at all, no even aberration would have a slope.
SEED_DEFOCUS = 0.12


def support(descent: Descent) -> float:
    """Any term can take up a little of the errors of a fit that is still far from the noise."""
    return SUPPORT * min(max(descent.misfit, 1), 6)


class Linearised:
    """Some pairs of frames, whitened by the noise, and the model's answer to small changes."""

    def __init__(self, descent: Descent, pairs: np.ndarray) -> None:
        self.descent, self.pairs, self.xp = descent, pairs, descent.xp
        recording, frames = descent.recording, (2 * pairs[:, None] + np.arange(2)).ravel()
        self.frames = frames[frames < descent.count]  # the pairs are in order, so an odd last frame comes last
        self.expected = self._predict()
        variance = self.xp.maximum(self.expected, 0)
        variance *= recording.gain
        variance += recording.dark
        self.weight = (recording.labels > OUTSIDE) / self.xp.sqrt(variance, out=variance)
        self.residual = recording.frames.take(descent.backend.upload(self.frames), 0)
        self.residual -= self.expected
        self.residual *= self.weight

    def _predict(self, **parts: Array) -> Array:
        model = dataclasses.replace(self.descent.model, **parts)
        return self.descent.operator.predict(model, self.pairs)[: len(self.frames)]

    def answer(self, **parts: Array) -> Array:
        change = self._predict(**parts)
        change -= self.expected
        change *= self.weight
        return change

    def products(self, columns: list[Array]) -> np.ndarray:
        """For each frame, the inner products of the columns and the residual, which comes last."""
        flat = [each.reshape(len(self.frames), 1, -1) for each in (*columns, self.residual)]
        pairs = np.triu_indices(len(flat))
        sums = self.xp.stack([flat[i] @ flat[j].swapaxes(1, 2) for i, j in zip(*pairs, strict=True)], 1)
        out = np.zeros((len(self.frames), len(flat), len(flat)))
        out[:, *pairs] = out[:, *pairs[::-1]] = self.descent.backend.download(sums)[:, :, 0, 0]
        return out


def _drift(products: np.ndarray, frames: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """The change of each pair's drift, in nudges, and the share of the misfit that it explains.

    `products` are of the drift's two columns and the residual, with each frame's own terms eliminated.
    """
    times = by_pairs(np.linspace(-1, 1, count)).mean(1)
    basis = np.polynomial.legendre.legvander(times, min(DRIFT_DEGREE, max(count // 8, 1)))[:, 1:]
    basis -= basis.mean(0)
    own = basis[frames // 2]
    normal = np.einsum("la,lb,lij->aibj", own, own, products[:, :2, :2]).reshape(2 * own.shape[1], -1)
    right = np.einsum("la,li->ai", own, products[:, :2, 2]).ravel()
    change = np.linalg.lstsq(normal, right, rcond=1e-4)[0]
    return basis @ change.reshape(-1, 2), float(change @ right / (products[:, 2, 2].sum() + 1e-30))


def nudged(descent: Descent, with_drift: bool) -> list[dict[str, Array]]:
    """The model's shifts, and then its drifts, each changed by `NUDGE` along y and along x."""
    model, steps = descent.model, NUDGE * descent.grids.unit * np.eye(2)
    shifted = [{"corners": model.corners - step / descent.grids.pitch} for step in steps]
    return shifted + [{"drifts": model.drifts + step} for step in steps] * with_drift


def _frame_products(descent: Descent, nudges: list[dict[str, Array]], pairs: np.ndarray) -> np.ndarray:
    here = Linearised(descent, pairs)
    return here.products([here.expected * here.weight, *(here.answer(**each) for each in nudges)])


def step_frames(descent: Descent, pairs: np.ndarray, with_drift: bool) -> Microscope:
    """Shifts and gains of these pairs, and the drift of all if the data support it or it is already fitted."""
    old, nudge, own = descent.microscope, NUDGE * descent.grids.unit, 3
    runs = np.array_split(pairs, -(-len(pairs) // RUN))
    products = np.concatenate(
        descent.backend.each(functools.partial(_frame_products, descent, nudged(descent, with_drift)), runs)
    )
    frames = (2 * pairs[:, None] + np.arange(2)).ravel()[: len(products)]
    normal = products[:, :own, :own]
    # A frame that shows little stays near where it is, and so does a shift along stripes.
    normal = normal + np.diag(
        1e-3 * normal.mean(0).diagonal()[[0, 1, 1]] + 1e-3 * normal.mean(0).diagonal()[[0, 2, 2]] + 1e-30
    )
    solved = np.linalg.solve(normal, products[:, :own, own:])
    change, drifts = solved[:, :, -1], old.drifts
    if with_drift:
        more, explained = _drift(products[:, own:, own:] - products[:, own:, :own] @ solved, frames, descent.count)
        if explained > support(descent) or old.drifts.any():
            more *= min(DRIFT_RELAXATION, 2 * LONGEST_STEP / NUDGE / (abs(more).max() + 1e-30))
            change = change - (solved[:, :, :2] @ more[frames // 2, :, None])[:, :, 0]
            drifts = drifts + more * nudge
    # What all frames share belongs to the specimen, or to a pattern that is fitted.
    change -= change.mean(0) * [1, *[isinstance(descent.light, FittedLight)] * 2]
    gains, shifts = old.gains.copy(), old.shifts.copy()
    gains[frames] *= 1 + change[:, 0].clip(-0.7, 1)
    shifts[frames] += change[:, 1:].clip(-LONGEST_STEP / NUDGE, LONGEST_STEP / NUDGE) * nudge
    return dataclasses.replace(old, shifts=shifts, gains=gains, drifts=drifts)


def _sharpenings(descent: Descent, image: Array, extent: Array) -> list[Array]:
    """An image with a little more of its middle frequencies, or of its high ones."""
    squared = (fourier.radial_frequency(descent.backend, image.shape, extent) * descent.grids.unit) ** 2
    return [fourier.filtered(descent.backend, image, 1 + 0.1 * squared / (squared + knee)) for knee in (0.05, 1.0)]


def _trade_offs(here: Linearised) -> list[Array]:
    """The specimen and the pattern would answer a change of the optics by growing sharper. Allow for that."""
    descent, model = here.descent, here.descent.model
    columns = [here.answer(specimen=1.1 * model.specimen)]
    columns += [here.answer(specimen=each) for each in _sharpenings(descent, model.specimen, descent.grids.extent)]
    if isinstance(descent.light, FittedLight):
        columns += [here.answer(pattern=each) for each in _sharpenings(descent, model.pattern, descent.light.extent)]
    if descent.haze is not None:
        columns.append(here.answer(background=1.1 * model.background))
    return [*columns, here.answer(pattern=model.pattern + 0.1)]


def _bounded(normal: np.ndarray, right: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The minimum of a quadratic within bounds, by descent along each coordinate in turn."""
    x = np.zeros(len(right))
    for _ in range(60):
        for i in range(len(x)):
            x[i] = min(max(x[i] + (right[i] - normal[i] @ x) / normal[i, i], least[i]), most[i])
    return x


def step_optics(descent: Descent, turn: int) -> Microscope:
    """The transfer function, unless the stated one serves as well. Each turn looks at other frames."""
    order = np.random.default_rng(turn).permutation(descent.pairs)
    here, old = Linearised(descent, np.sort(order[:OPTICS_PAIRS])), descent.microscope
    terms, ideal = old.pupil.copy(), np.array_equal(old.pupil, pupil.IDEAL)
    terms[3] = terms[3] or SEED_DEFOCUS
    nudges = 0.05 * pupil.STRIDE * np.where(terms < pupil.MOST, 1, -1)
    base = here.answer(transfer=descent.transfer(terms))
    columns = [here.answer(transfer=descent.transfer(terms + each)) - base for each in np.diag(nudges)]
    images = here.xp.stack([*columns, here.residual - base, here.residual, *_trade_offs(here)])
    flat, size = images.reshape(len(images), -1), len(terms)
    products = descent.backend.download(flat @ flat.T).astype(float)
    inverse = np.linalg.pinv(products[size + 2 :, size + 2 :], 1e-6)
    free = inverse @ products[size + 2 :, : size + 2]
    products = products[: size + 2, : size + 2] - products[: size + 2, size + 2 :] @ free

    # In strides, with a damping that lets a whole stride cost a little of the misfit.
    scale, misfit = pupil.STRIDE / nudges, products[size + 1, size + 1]
    normal, right = products[:size, :size] * np.outer(scale, scale), products[:size, size] * scale
    bounds = [((bound - terms) / pupil.STRIDE).clip(-1, 1) for bound in (pupil.LEAST, pupil.MOST)]
    change = _bounded(normal + np.eye(size) * (2e-3 * misfit + 1e-30), right, *bounds)
    if isinstance(descent.light, KnownLight):
        added = 0.1 * (free[-1, size] - free[-1, :size] @ (change * scale))
        old = dataclasses.replace(old, pedestal=float(np.clip(old.pedestal - added * (1 - old.pedestal), -1, 0.98)))
    if ideal and products[size, size] - 2 * change @ right + change @ normal @ change > (1 - support(descent)) * misfit:
        return old

    # Aberrations act by their squares, which the step above cannot know. So try it, and half of it.
    candidates = [pupil.IDEAL, old.pupil, terms + change * pupil.STRIDE, terms + change * pupil.STRIDE / 2]
    left = here.xp.stack(
        [(here.residual - here.answer(transfer=descent.transfer(each))).ravel() for each in candidates]
    )
    along = descent.backend.download(flat[size + 2 :] @ left.T).astype(float)
    misfits = descent.backend.download((left * left).sum(1)) - (along * (inverse @ along)).sum(0)
    return dataclasses.replace(old, pupil=candidates[int(np.argmin(misfits * [1 - support(descent), 1, 1, 1]))])

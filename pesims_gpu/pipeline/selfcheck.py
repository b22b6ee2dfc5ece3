"""Holding a back end to the portable one on a tiny reconstruction, before it is trusted with real data."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import logging

import numpy as np

from .. import __version__
from ..backends import cache
from ..backends.base import Backend
from ..backends.cuda import kernels
from ..backends.portable import NumpyBackend
from ..dataflow.stack import Stack
from ..errors import BackendError, InputError
from ..optics import Optics
from ..preprocess import screening
from ..preprocess.summary import Screened
from ..result import Result
from ..settings import Regularizers, Settings
from ..simulation import simulate
from . import fit_check
from .one_stack import reconstruct_on, reconstructed, run
from .planner import Planner

log = logging.getLogger(__name__)

TOLERANCE = 1e-3


def _streamed(planner: Planner, screened: Screened) -> Result:
    """In small batches that go up as they are needed, as those of a stack too large for the card do."""
    context = screened.context
    context = dataclasses.replace(context, plan=dataclasses.replace(context.plan, batch=4, summary_batch=2))
    again = screening.screen(context, Stack(context.backend, screened.stack.source, resident=False))
    assert isinstance(again, Screened)
    return reconstructed(planner, again, on_device=False)


def difference_from_numpy(backend: Backend) -> float:
    """The largest relative difference: of images from resident counts and from streamed frames, and of the fit's steps.

    The stack is odd in every dimension. Together they run every kernel.
    """
    optics = Optics(1.2, 520, 70, excitation_nm=488)
    frames = simulate(optics, illumination="speckle", frames=9, shape=(37, 45), seed=1).frames
    fixed = Regularizers(beta=1e-3, delta=3e-3, xi=1e-3, epsilon=0.1)
    settings = Settings(offset=100, regularizers=fixed)
    exact = NumpyBackend(real=np.float64)
    expected = [*[reconstruct_on(exact, frames, optics, settings).image] * 2, *fit_check.outcomes(exact)]
    try:  # the back end is the caller's, so it is released but not closed
        results = [reconstruct_on(backend, frames, optics, settings).image]
        results.append(run(backend, _streamed, frames.astype(np.float32), optics, settings).image)
        results += fit_check.outcomes(backend)
    except InputError:  # good frames came out blank
        return float("inf")
    finally:
        backend.release()
    difference = np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(results, expected, strict=True)])
    return float(difference) if np.isfinite(difference) else float("inf")


def _record_name(backend: Backend) -> str:
    software = [backend.device_name, getattr(backend, "versions", {}), __version__, kernels.sources()]
    return f"self-check-{backend.name}-{hashlib.sha256(json.dumps(software).encode()).hexdigest()[:20]}"


def check(backend: Backend) -> float:
    """Run the check now, and remember a pass for this device and these versions. A failure may have a passing cause."""
    difference = difference_from_numpy(backend)
    cache.write(_record_name(backend), repr(difference).encode() * (difference <= TOLERANCE))
    return difference


def require_agreement(backend: Backend) -> None:
    if not (remembered := cache.read(_record_name(backend))):
        log.info("Checking %s against the CPU; this happens once.", backend.device_name)
    difference = float(remembered) if remembered else check(backend)
    if difference > TOLERANCE:
        raise BackendError(
            f"{backend.device_name} failed its self-check: its image differs from the CPU's by {difference:.2g} "
            f"(at most {TOLERANCE:g} is allowed); use --backend cpu, and run `pesims doctor` to check again"
        )

"""Holding a back end to the portable one on a tiny reconstruction, before it is trusted with real data."""

from __future__ import annotations

import hashlib
import json
import logging

import numpy as np

from . import __version__, cache
from .backends.base import Backend
from .backends.cuda import kernels
from .backends.portable import NumpyBackend
from .errors import BackendError, InputError
from .optics import Optics
from .running import reconstruct_on
from .settings import Regularizers, Settings
from .simulation import simulate

log = logging.getLogger(__name__)

TOLERANCE = 1e-3


def difference_from_numpy(backend: Backend) -> float:
    """The relative difference of the two images. The stack is odd in every dimension, and runs every kernel."""
    optics = Optics(1.2, 520, 70, excitation_nm=488)
    frames = simulate(optics, illumination="speckle", frames=9, shape=(37, 45), seed=1).frames
    fixed = Regularizers(beta=1e-3, delta=3e-3, xi=1e-3, epsilon=0.1)
    settings = Settings(offset=100, regularizers=fixed)
    expected = reconstruct_on(NumpyBackend(real=np.float64), frames, optics, settings).image
    try:  # the back end is the caller's, so it is released but not closed
        image = reconstruct_on(backend, frames, optics, settings).image
    except InputError:  # good frames came out blank
        return float("inf")
    finally:
        backend.release()
    difference = float(np.linalg.norm(image - expected) / np.linalg.norm(expected))
    return difference if np.isfinite(difference) else float("inf")


def _record_name(backend: Backend) -> str:
    software = [backend.device_name, getattr(backend, "versions", {}), __version__, kernels.sources()]
    return f"self-check-{backend.name}-{hashlib.sha256(json.dumps(software).encode()).hexdigest()[:20]}"


def check(backend: Backend) -> float:
    """Run the check now, and remember its outcome for this device and these versions."""
    difference = difference_from_numpy(backend)
    cache.write(_record_name(backend), repr(difference).encode())
    return difference


def require_agreement(backend: Backend) -> None:
    if (remembered := cache.read(_record_name(backend))) is None:
        log.info("Checking %s against the CPU; this happens once.", backend.device_name)
    difference = check(backend) if remembered is None else float(remembered)
    if difference > TOLERANCE:
        raise BackendError(
            f"{backend.device_name} failed its self-check: its image differs from the CPU's by {difference:.2g} "
            f"(at most {TOLERANCE:g} is allowed); use --backend cpu, and run `pesims doctor` to check again"
        )

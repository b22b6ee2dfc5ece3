"""Keeping a back end open and checked, so that its threads, plans and buffers serve stack after stack."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

from ..backends.base import Backend, is_on_gpu
from ..backends.selection import open_backend
from ..dataflow.context import Progress
from ..dataflow.meter import Onward
from ..dataflow.stack import checked
from ..optics import Optics
from ..reduced.model import ReducedModel
from ..result import Result
from ..settings import Settings
from . import next_plane, one_stack, quick, selfcheck
from .next_plane import CarriedState
from .planner import Role


def _request(settings: Settings) -> tuple[str, int | None, int | None, str]:
    return settings.backend, settings.device, settings.threads, settings.precision


def on_their_gpu(frames: Any, settings: Settings) -> Settings:
    """Frames that are on a GPU are reconstructed there, unless the settings say otherwise."""
    free_choice = settings.backend in ("auto", "cuda") and settings.device is None and settings.precision == "float32"
    if free_choice and is_on_gpu(frames) and hasattr(getattr(frames, "device", None), "id"):
        return dataclasses.replace(settings, backend="cuda", device=frames.device.id)
    return settings


class Executor:
    """Takes any optics and settings, and opens another back end only when they ask for one.

    One that is `given` serves all settings.
    """

    def __init__(self, given: Backend | None = None) -> None:
        self._given, self._backend = given, given
        self._serves: set[object] = set()

    def backend(self, settings: Settings) -> Backend:
        if self._given is not None:
            return self._given
        if self._backend is None or _request(settings) not in self._serves:
            self.close()
            backend = open_backend(*_request(settings))
            if backend.name == "cuda":
                selfcheck.require_agreement(backend)
            self._backend = backend
            self._serves = {_request(settings), (backend.name, settings.device, backend.threads, settings.precision)}
        return self._backend

    def reconstruct(
        self,
        frames: Any,
        optics: Optics,
        settings: Settings,
        progress: Progress | None = None,
        least_upsampling: int = 1,
    ) -> Result:
        """One stack on its own."""
        return self.reconstruct_next(
            frames, optics, settings, None, progress, 0, least_upsampling, Role.of(settings, True)
        )[0]

    def reconstruct_next(
        self,
        frames: Any,
        optics: Optics,
        settings: Settings,
        carried: CarriedState | None,
        progress: Progress | None = None,
        phase: int = 0,
        least_upsampling: int = 1,
        role: Role | None = None,
    ) -> tuple[Result, CarriedState]:
        """One plane of several, unless its `role` says otherwise. See `next_plane.reconstruct`."""
        frames = checked(frames)
        settings = on_their_gpu(frames, settings)
        backend, onward, carried = self.backend(settings), Onward(progress), carried and carried.at_phase(phase)
        if carried and carried.reference and carried.model:
            result = quick.reconstruct(backend, frames, carried.reference, carried.model, carried.calibration, onward)
            if result is not None:
                return result, carried
        own = role or Role.of(settings, is_lone=False)

        def one(settings: Settings, keep: one_stack.Keep, model: ReducedModel | None) -> Result:
            role = dataclasses.replace(own, model=model)
            return one_stack.reconstruct_on(backend, frames, optics, settings, onward, least_upsampling, keep, role)

        return next_plane.reconstruct(one, settings, carried, phase, follows_order=role is None)

    def close(self) -> None:
        if self._backend is not None:
            self._backend.close()
        self._backend = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

"""One input, opened: its planes, their optics, and the output that they go to."""

from __future__ import annotations

import datetime
import functools
import itertools
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..arrays import on_host
from ..calibration import as_stored
from ..dataflow.context import Progress
from ..dataflow.scratch import evict
from ..errors import ChangedError, InputError, NoSignalError, OutputError
from ..io import open_dataset, provenance
from ..io.planes import OUTPUT_AXES, Plane, Planes
from ..io.sim_layouts import as_options_say
from ..io.writers import Annotation, Layer, Output
from ..movie import sequence
from ..optics.focus import COARSE, Focus
from ..pipeline import batches
from ..pipeline.executor import Executor
from ..pipeline.next_plane import CarriedState
from ..pipeline.planner import Role
from ..planning.grids import upsampling
from ..result import PSF_SIDE, Result, Volume
from ..volume import assembly
from . import ahead, alignment, fingerprint, request
from .records import PlaneRecord, course, gathered_warnings
from .request import Options

#: The name of the output's first layer.
RECONSTRUCTION = "reconstruction"
TIME, CHANNEL = map(OUTPUT_AXES.index, "TC")
_OF_THE_FIT = {"pattern": "pattern", "psf": "psf", "residual": "residual_map"}
#: Settings that the provenance lists elsewhere, or through their options.
_NOT_LISTED = (
    "regularizers",
    "flat_field",
    "known_patterns",
    "lattice",
    "keep_patterns",
    "read_noise",
    "uncertainty",
    "calibration",
    "method_origin",
)


class Acquisition:
    """`options` have been through `request.checked`."""

    def __init__(self, source: Any, options: Options) -> None:
        self.options = options
        self._ahead: dict[Plane, ahead.ReadAhead] = {}
        self._reader = ThreadPoolExecutor(1, "pesims-read")
        self.path = Path(source).absolute() if isinstance(source, str | os.PathLike) else None
        # Taken first, so that an input which changes while it is read never looks finished.
        self._inputs = fingerprint.inputs_of(self.path, options)
        self.state, self._options_fingerprint = fingerprint.state(self._inputs), fingerprint.of_options(options)
        self.fingerprint = None if self.path is None else fingerprint.of_input(self.path)
        with ExitStack() as resources:
            opened = open_dataset(source, options.get("dataset"), options.get("axes"), join=options.get("join"))
            self.dataset = as_options_say(resources.enter_context(opened), options)
            windows = {
                name: options.get(name) for name in ("pattern_axis", "patterns_per_image", "window_step", "frames")
            }
            self.planes = Planes.of(
                self.dataset, roi=request.region(options), volume=bool(options.get("volume")), **windows
            )
            self.optics, self.origins = request.resolve_optics(
                options, self.dataset.metadata, self.planes.shape[CHANNEL]
            )
            #: Of each channel, if volumes are wanted.
            self.focus: list[Focus] = []
            if options.get("volume"):
                self.focus, origins = request.resolve_focus(options, self.planes, self.optics)
                self.origins |= origins
            if options.get("movie") and self.planes.shape[TIME] < 2:
                raise InputError(
                    f"{self.dataset.name} has one time point, so it is no movie; name the time axis with --axes, "
                    "split a flat stack with --patterns-per-image, or leave --movie out"
                )
            self.settings = request.resolve_settings(options, self.planes, resources)
            self._resources = resources.pop_all()
        field = self.dataset.sizes["Y"], self.dataset.sizes["X"]
        #: Of each channel to the first, from the calibration.
        self.alignments = [
            alignment.within(each.calibration.alignment, field, self.planes.roi) if each.calibration else None
            for each in self.settings
        ]
        self.saved = request.saved_layers(options)
        #: One grid for all channels: that of the channel which needs the finest.
        self.upsampling = max(map(upsampling, self.optics))
        self.stack_shape = self.planes.frames((0,) * len(OUTPUT_AXES)).shape

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
        self._ahead.clear()
        self._resources.close()

    def read_ahead(self, plane: Plane) -> None:
        """Start to read a plane, as much of it as memory allows. Only it and the one before are kept."""
        if plane not in self._ahead and not self.focus and not self.is_movie:
            self._ahead = dict(list(self._ahead.items())[-1:])
            self._ahead[plane] = ahead.ReadAhead(
                self.planes.frames(plane), self._reader, ahead.budget(self.settings[0].memory_limit)
            )

    def frames(self, plane: Plane) -> Any:
        return self._ahead.get(plane) or self.planes.frames(plane)

    @functools.cached_property
    def units(self) -> list[Plane]:
        """What is reconstructed in one go: each plane, or each volume or movie, which goes by its first plane."""
        return [
            plane
            for plane in self.planes.all()
            if not (self.focus and plane[-1]) and not (self.is_movie and plane[TIME])
        ]

    @property
    def is_movie(self) -> bool:
        return bool(self.options.get("movie"))

    @property
    def z_step_nm(self) -> float | None:
        return self.options.get("z_step_nm") or self.planes.spacing("Z")

    @property
    def could_be_volumes(self) -> bool:
        """Whether it is reconstructed plane by plane, though its planes are close enough to be solved together."""
        if self.focus or self.planes.shape[-1] < 3 or not self.z_step_nm:
            return False
        optics, index = self.optics[0], self.dataset.metadata.refractive_index
        index = max(index or next((each for each in (1, 1.33) if each > optics.na), 1.52), optics.na)
        return self.z_step_nm <= COARSE * Focus(optics, self.z_step_nm, index).axial_width_nm

    @functools.cached_property
    def representatives(self) -> list[Plane]:
        """The planes on which each channel's settings are chosen."""
        return [self._representative(channel) for channel in range(len(self.optics))]

    def _representative(self, channel: int) -> Plane:
        """The brightest of a few, evenly spread."""
        planes = [plane for plane in self.units if plane[CHANNEL] == channel]
        some = [planes[i] for i in np.unique(np.linspace(0, len(planes) - 1, 7).round().astype(int))]
        return some[0] if len(some) == 1 else max(some, key=self._brightness)

    def _brightness(self, plane: Plane) -> float:
        middle = self.stack_shape[0] // 2  # the first frames are the likeliest to be bad
        return float(np.nan_to_num(self.frames(plane)[middle : middle + 2], posinf=0, neginf=0).mean())

    def reconstruct(
        self,
        executor: Executor,
        plane: Plane,
        carried: CarriedState | None,
        progress: Progress | None = None,
        is_lone: bool = False,
    ) -> tuple[Result | NoSignalError, CarriedState | None]:
        """Once the settings are chosen, a plane without signal, as at the end of a focal series, is no failure."""
        optics, settings = self.optics[plane[CHANNEL]], self.settings[plane[CHANNEL]]
        phase, is_lone = self.planes.phase(plane), is_lone or self.planes.count == len(self.optics)
        result: Result
        try:
            if self.focus:
                series = [self.planes.frames((*plane[:-1], z)) for z in range(self.planes.shape[-1])]
                backend, focus = executor.backend(settings), self.focus[plane[CHANNEL]]
                result, carried = assembly.reconstruct_on(
                    backend, series, focus, settings, progress, self.upsampling, carried
                )
            else:
                result, carried = executor.reconstruct_next(
                    self.frames(plane),
                    optics,
                    settings,
                    carried,
                    progress,
                    phase,
                    self.upsampling,
                    Role.of(settings, True) if is_lone else None,
                )
        except NoSignalError as error:
            if carried is None:
                raise
            return error, carried
        return result, carried

    def together(
        self, executor: Executor, planes: list[Plane], carried: CarriedState | None
    ) -> dict[Plane, Result | None]:
        """The first of these planes and some more of its channel, if a GPU gains by taking them at once.

        Those that must be reconstructed on their own have None.
        """
        channel, settings = planes[0][CHANNEL], self.settings[planes[0][CHANNEL]]
        count = (
            1
            if self.focus or self.is_movie
            else batches.size(executor.backend(settings), self.stack_shape, settings, carried)
        )
        if count == 1 or carried is None or self.options.get("window_step"):
            return {}
        own = list(itertools.islice((each for each in planes if each[CHANNEL] == channel), count))
        stacks, backend = list(map(self.frames, own)), executor.backend(settings)
        return dict(
            zip(
                own,
                batches.reconstruct(backend, stacks, self.optics[channel], settings, carried, self.upsampling),
                strict=True,
            )
        )

    def movie(
        self, executor: Executor, first: Plane, progress: Progress
    ) -> Iterator[tuple[Plane, Result | NoSignalError]]:
        planes = [(first[0], time, *first[TIME + 1 :]) for time in range(self.planes.shape[TIME])]
        stacks = list(map(self.planes.frames, planes))
        channel = first[CHANNEL]
        evened = bool(self.options.get("even_bleaching"))
        results = sequence.time_points(
            executor, stacks, self.optics[channel], self.settings[channel], evened, progress, self.upsampling
        )
        return zip(planes, results, strict=True)

    def store(self, output: Output, plane: Plane, result: Result | NoSignalError) -> None:
        """On the first channel's grid, if the calibration aligns them."""
        if isinstance(result, Result) and (own := self.alignments[plane[CHANNEL]]):
            result = alignment.aligned(result, own)
        _store(output, plane, result)

    def require_not_an_input(self, path: Path) -> None:
        """Nor anything that holds one, by whatever name."""
        if not path.exists():
            return
        for given in self._inputs:
            files = {each.resolve() for each in (given, *fingerprint.members(given))}
            places = files | {parent for each in files for parent in each.parents} if path.is_dir() else files
            if any(each.exists() and path.samefile(each) for each in places):
                raise OutputError(
                    f"{path} is or holds one of the inputs, and will not be replaced; choose another name"
                )

    def require_unchanged(self, state: str) -> None:
        if fingerprint.state(self._inputs) != state:
            raise ChangedError(f"{self.dataset.name} or its calibration changed while it was being read; run it again")

    def create_output(self, path: Path, scratch: Path | None = None) -> Output:
        (count, height, width), outer, pixel = self.stack_shape, self.planes.shape, self.optics[0].pixel_size_nm
        image = (*outer, height * self.upsampling, width * self.upsampling), pixel / self.upsampling
        on_camera = (*outer, height, width), pixel
        others = {
            "patterns": ((outer[0], outer[1] * count, *outer[2:], height, width), pixel),
            "pattern": on_camera,
            "residual": on_camera,
            "psf": ((*outer, PSF_SIDE, PSF_SIDE), image[1]),
        }
        layers = tuple(Layer(name, *others.get(name, image)) for name in (RECONSTRUCTION, *self.saved))
        annotation = Annotation(
            self.optics[0].na,
            tuple(each.wavelength_nm for each in self.optics),
            tuple(each.excitation_nm for each in self.optics),
            self.dataset.metadata.channel_names,
            self.z_step_nm,
            self.planes.spacing("T"),
            refractive_index=self.focus[0].refractive_index if self.focus else None,
        )
        return Output.create(path, layers, annotation, scratch)

    def provenance(self, records: list[PlaneRecord]) -> dict[str, Any]:
        """`records` start with each channel's representative."""
        settings = {
            name: fingerprint.describe(value)
            for name, value in vars(self.settings[0]).items()
            if name not in _NOT_LISTED
        }
        planes = [plane for record in records for plane in record.planes]
        stages = dict.fromkeys(stage for record in planes for stage in record.timings)
        listed = ("na", "wavelength_nm", "pixel_size_nm", "excitation_nm", "illumination_na")
        return {
            "format": provenance.FORMAT,
            "version": provenance.VERSION,
            "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "software": provenance.versions(),
            "input": {
                "path": self.path and str(self.path),
                "fingerprint": self.fingerprint,
                "format": self.dataset.format,
                "axes": self.dataset.axes,
                "shape": list(self.dataset.shape),
                "dtype": self.dataset.dtype.name,
                "pattern_axes": self.planes.pattern_axes,
            },
            "options": {name: fingerprint.describe(value) for name, value in self.options.items()},
            "options_fingerprint": self._options_fingerprint,
            "settings": settings | records[0].compute,
            "origins": self.origins,
            "channels": [
                {
                    "optics": {name: getattr(optics, name) for name in listed},
                    **({} if optics.psf is None else {"psf_pixel_size_nm": optics.psf.pixel_size_nm}),
                    **record.learnt,
                    **({} if own.calibration is None else {"given_calibration": as_stored(own.calibration)}),
                    "chosen_on_plane": list(record.plane),
                    "measurements": record.measurements,
                }
                for optics, own, record in zip(self.optics, self.settings, records, strict=False)
            ],
            "course": course(records),
            "seconds": {stage: round(sum(each.timings.get(stage, 0) for each in planes), 5) for stage in stages},
            "warnings": [{**vars(each), "planes": []} for each in self.dataset.warnings]
            + gathered_warnings(records, (*self.planes.shape[:-1], 1) if self.focus else self.planes.shape),
        }


def _store(output: Output, plane: Plane, result: Result | NoSignalError) -> None:
    """A blank plane keeps the zeros that the output starts with, and so does a layer that the method did not give."""
    for layer in output.layers if isinstance(result, Result) else ():
        if layer.name in _OF_THE_FIT:
            image = getattr(getattr(result, "fit", None), _OF_THE_FIT[layer.name], None)
        else:
            image = getattr(result, "image" if layer.name == RECONSTRUCTION else layer.name.replace("-", "_"))
        if isinstance(result, Volume):
            for z, each in enumerate(image):  # type: ignore[arg-type]
                output.write(layer.name, (*plane[:-1], z), on_host(each))
                evict(image)
        elif image is not None:
            output.write(layer.name, plane, on_host(image))

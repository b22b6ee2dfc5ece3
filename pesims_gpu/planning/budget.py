"""Choosing among the plans for a stack, by the memory at hand."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ..errors import BackendError
from ..optics import Optics
from ..settings import Settings
from ..vocabulary.method_table import METHODS
from . import fit_tiles, host
from .fit_tiles import FitGrids, Tile
from .memory import REPEATED, SMALL_ARRAYS, Plan, Workload

#: The interpreter and its libraries, which a memory limit must also cover.
BASELINE = 200e6
#: The share of free memory that a reconstruction takes when it is given no limit.
FREE_SHARE = 0.85
#: Pieces that wait to be fitted take at most this much, however much there is.
MOST_LOADED = 2e9
#: Waves take two images of the fine grid for each frame. Longer stacks than this are seldom of waves.
MOST_WAVE_FRAMES = 48
#: The joint fit works on at most this many samples at once, on the CPU and on a GPU.
SCAN_SAMPLES = {False: 1 << 18, True: 1 << 25}


def initial_workload(shape: tuple[int, ...], optics: Optics, settings: Settings, gpu: bool) -> Workload:
    """The refined image of one tile, from which the joint fit starts. `shape` is binned, and `optics` are not."""
    settings = dataclasses.replace(
        settings,
        method="refined",
        light="auto",
        borders="open",
        offset=0.0,
        flat_field=None,
        read_noise=None,
        uncertainty=False,
        hot_pixels=False,
        equalize="none",
        repair=False,
        skip_frames=(),
        calibrate=False,
    )
    return Workload(shape, np.dtype(settings.precision), fit_tiles.binned(optics), settings, gpu, uploaded=gpu)


def _tile_bytes(workload: Workload, bounds: Tile, upsampling: int, calibrating: bool) -> tuple[float, float]:
    """Of a tile while it waits, and what fitting it on one thread adds."""
    settings, frames, grids = workload.settings, workload.shape[0], FitGrids.of(bounds, workload.optics)
    real, known = np.dtype(settings.precision).itemsize, settings.known_patterns is not None
    data, fine = math.prod(grids.data), math.prod(n + 20 for n in grids.fine)
    own = dataclasses.replace(settings, threads=1, keep_patterns=calibrating)
    start = next(initial_workload((frames, *grids.recorded), workload.optics, own, workload.gpu).plans()).bytes
    fitting = frames * (2 * data + 3 * known * fine) + 70 * fine + 5 * math.prod(grids.extent) * upsampling**2
    fitting += (10 + 20 * calibrating) * min(frames, 16) * data
    fitting += 2 * min(frames, MOST_WAVE_FRAMES) * fine * (not known)
    if settings.backend != "cpu":
        fitting += (16 if workload.gpu else 24) * min(frames * fine, max(SCAN_SAMPLES[workload.gpu], 2 * fine))
    waiting = real * frames * math.prod(grids.recorded) * (1 + known + calibrating)
    # A GPU keeps the FFT plans of the start.
    return waiting, start + real * fitting if workload.gpu else max(start, real * fitting)


def long_wave_bytes(frames: int, grids: FitGrids, itemsize: int) -> float:
    """What a fit of waves takes beyond its plan. Its steps on the light hold about 20 images for each frame."""
    return 20.0 * max(frames - MOST_WAVE_FRAMES, 0) * math.prod(grids.fine) * itemsize


def _tile_plans(workload: Workload, budget: float) -> Iterator[Plan]:
    """From the largest tiles to the smallest. Their size does not depend on the threads, so the image does not."""
    settings, field, threads = workload.settings, (workload.shape[1], workload.shape[2]), workload.settings.threads or 1
    # Only the first pass goes by batches.
    base = next(plan for plan in workload.plans() if not plan.resident or workload.uploaded)
    frame = math.prod(field) * workload.dtype.itemsize
    base = dataclasses.replace(base, summary_batch=max(min(base.summary_batch, (32 << 20) // frame), 1))
    real, output = np.dtype(settings.precision).itemsize, math.prod(base.canvas.output_shape)
    maps = (6 + (np.ndim(settings.offset) > 0) + (settings.flat_field is not None)) * math.prod(field)
    maps += math.prod(field) * (np.ndim(settings.offset) > 2 or settings.read_noise is not None)
    maps += REPEATED * output * settings.uncertainty
    held = real * (maps + (6 if workload.gpu else 4) * output) + 3 * base.summary_batch * frame + SMALL_ARRAYS + 2e6
    region = fit_tiles.lone_tile(
        field, fit_tiles.region_size(field, workload.shape[0], workload.optics), workload.optics
    )
    calibrating = sum(_tile_bytes(workload, region, base.canvas.upsampling, True))
    longest = fit_tiles.LONGEST * (fit_tiles.ON_A_GPU if workload.gpu else 1)
    while longest >= fit_tiles.SHORTEST:
        everything = fit_tiles.tiles(field, workload.optics, longest)
        waiting, fitting = _tile_bytes(workload, everything[0], base.canvas.upsampling, False)
        both = calibrating + waiting + fitting if workload.gpu else max(calibrating, waiting + fitting)
        peak, spare = held + max(both, (5 if workload.gpu else 2.5) * real * output), budget - held - both
        at_once = min(int(max(spare, 0) / (waiting + 1.3 * fitting)) + 1, threads, len(everything))
        apart = at_once >= min(threads, 4) > 1  # a tile's own frames keep four threads busy
        loaded = at_once if apart else 1
        if loaded == threads or not apart:
            loaded += int(min(max(spare - (loaded - 1) * (waiting + 1.3 * fitting), 0), MOST_LOADED) / waiting)
        plan = dataclasses.replace(base, bytes=int(peak), longest_tile=longest, tiles_loaded=loaded, tiles_apart=apart)
        # With room to spare on a GPU, the frames go up once, and not for each pass.
        stack = workload.shape[0] * frame
        if workload.gpu and not plan.resident and peak + (loaded - 1) * waiting + stack < budget:
            yield dataclasses.replace(plan, resident=True, bytes=plan.bytes + stack)
        yield plan
        longest /= 1.35


def plans_that_fit(workload: Workload, free_device_memory: int | None) -> Iterator[Plan]:
    """The best plan within the limit and the free memory. Each later one has half the batch, or smaller tiles."""
    limit = workload.settings.memory_limit
    budget = FREE_SHARE * (host.free_memory() if free_device_memory is None else free_device_memory)
    source = "that is free" if free_device_memory is None else "that is free on the GPU"
    if isinstance(limit, int):
        allowed = limit - (0 if workload.gpu else min(BASELINE, limit / 4))
        if allowed < budget or not workload.gpu:
            budget, source = allowed, "that the memory limit leaves"
    least, last = math.inf, None
    fits_tiles = METHODS[workload.settings.method].footprint.fits_tiles
    for plan in _tile_plans(workload, budget) if fits_tiles else workload.plans():
        least = min(least, plan.bytes)
        if plan.bytes <= budget and (
            last is None or (plan.bytes < last.bytes and (fits_tiles or plan.batch <= last.batch // 2 + 2))
        ):
            yield (last := plan)
    if last is None:
        fewer = "do not keep the patterns, " if workload.settings.keep_patterns else ""
        raise BackendError(
            f"a field of {workload.shape[1]} x {workload.shape[2]} pixels needs {least / 1e6:,.0f} MB, more than the "
            f"{budget / 1e6:,.0f} MB {source}; {fewer}allow {1.1 * (least + min(BASELINE, least / 3)) / 1e6:,.0f} MB, "
            "or reconstruct a part of the field (--region)"
        )

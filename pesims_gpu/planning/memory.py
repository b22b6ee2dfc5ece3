"""Tiles and batches that fit in memory.

A reconstruction holds some images of the whole canvas, some maps for each tile, and the workspace of
the frames in flight. Nothing else grows with the stack. The counts below are checked
against measured peaks in the tests.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..optics import Optics
from ..settings import Settings
from ..vocabulary.method_table import METHODS
from .grids import Grids
from .tiles import LONGEST_TILE, SHORTEST_TILE, Canvas, Tile, quickest_tile

#: The first pass reads about this many bytes at a time on the CPU.
SUMMARY_BYTES = 64 << 20
#: On the CPU, batches grow only while they leave this many tasks to share among the cores.
FEWEST_TASKS = 48
#: Half as many will do while a task has no more samples of the work grid than this. Python takes 4% of such a task,
#: so with more of them the cores would only queue for its lock.
SHORT_TASK = 1 << 17
#: Tables, indices and the rounding of allocations.
SMALL_ARRAYS = 150_000
#: Images of the output's size that wait while the uncertainty is measured: the result's, and those of the repeats.
REPEATED = 14
#: What the screening keeps of each frame of a long stack.
SUBSAMPLE_BYTES = 1600
#: cuFFT counts the samples of a batch in 32 bits.
MOST_GPU_SAMPLES = 2**31 - 1


def half_of(frames: int) -> int:
    """Where the second half of a stack starts. Pairs of frames stay whole."""
    return 2 * round(frames / 4)


def halves_of(frames: int, first: int, count: int) -> tuple[slice, slice]:
    """The pairs of a batch that lie in each half of the stack."""
    pairs = (count + 1) // 2
    middle = min(max(half_of(frames) - first, 0) // 2, pairs)
    return slice(0, middle), slice(middle, pairs)


@dataclass(frozen=True)
class Plan:
    """
    Attributes:
        grids: of every tile.
        batch, summary_batch: frames at a time in the second pass and in the first.
        resident: whether the whole stack stays on the GPU between the passes.
        bytes: the estimated peak on the device that does the work.
        longest_tile, tiles_loaded, tiles_apart: for the joint fit, the size of a tile in PSF widths, how many
            one reading of the stack serves, and whether each thread may fit one of its own.
    """

    canvas: Canvas
    tiles: list[Tile]
    grids: Grids
    batch: int
    summary_batch: int
    resident: bool
    bytes: int
    longest_tile: float = math.inf
    tiles_loaded: int = 1
    tiles_apart: bool = False


@dataclass(frozen=True)
class Workload:
    """A stack, and what will be done with it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    optics: Optics
    settings: Settings
    gpu: bool
    #: Whether the frames are on the GPU already.
    uploaded: bool = False
    least_upsampling: int = 1

    def _peak(self, canvas: Canvas, tiles: int, grids: Grids, batch: int, summary_batch: int, resident: bool) -> int:
        """Counts are in floats. A complex image of two frames is one float per frame and pixel."""
        settings, frames, field = self.settings, self.shape[0], self.shape[1] * self.shape[2]
        camera, work, fine = (math.prod(each) for each in (grids.camera, grids.work, grids.fine))
        footprint = METHODS[settings.method].footprint
        output, refined = math.prod(canvas.output_shape), footprint.refines
        real = 8 if settings.precision == "float64" else 4
        sources = 1 if settings.known_patterns is None else 2
        frame, sample = field * self.dtype.itemsize, min(self.shape[1], 128) * min(self.shape[2], 128)

        maps = 3 + (np.ndim(settings.offset) > 0) + (settings.flat_field is not None)
        kept = frames * math.prod(canvas.shape) * settings.keep_patterns
        wide, leading = min(self.shape[1], 192) * min(self.shape[2], 192), min(frames, 20) * min(field, 18_000)
        held = maps * field + 4 * output + kept + (0 if self.gpu else 15 * sample + leading + 6 * wide)
        held += REPEATED * output * settings.uncertainty
        per_tile = tiles * (2 * sources * camera + work + (3 + refined) * fine) + 9 * work + 2 * fine
        finishing = max(10 * output, refined * (10 * output + 5 * tiles * fine + 58 * fine), 9 * output + kept)
        # Blind SIM holds all the patterns of a tile, several times over.
        whole_tile = (14 if self.gpu else 10) * frames * fine * footprint.whole_tile
        corrected = field * real if settings.equalize != "none" else frame

        if self.gpu:
            # Each FFT plan has a work area as large as its data, and the plans stay. Sizes are in pairs.
            firsts = {0, half_of(frames) // batch * batch, (frames - 1) // batch * batch}
            counts = {first: min(batch, frames - first) for first in firsts}
            whole = {(count + 1) // 2 for count in counts.values()}
            runs = {run.stop - run.start for first, count in counts.items() for run in halves_of(frames, first, count)}
            # The covariance is taken half by half, and other methods' sums batch by batch.
            on_fine = runs | whole if refined else runs if footprint.by_halves else whole
            batched = {
                (n, shape)
                for shape, sizes in ((grids.camera, whole), (grids.work, whole), (grids.fine, on_fine))
                for n in sizes
            }
            shapes = sum(map(math.prod, {grids.camera, grids.work, grids.fine}))
            tiled = (tiles > 1) * (camera * canvas.upsampling**2 + math.prod(canvas.fine_shape))
            singles = output + tiled + shapes
            plans = 2 * (sum(n * math.prod(shape) for n, shape in batched) + singles) + 12 * fine * refined

            even, images = 2 * max(whole), 2 * max(runs if footprint.by_halves else whole)
            partial_sums = 2 * fine * min(images // 2, math.ceil(1024 * 256 / fine))
            steps = (camera + work, 5 * work, 2 * work + 2 * camera * settings.keep_patterns)
            second = per_tile + max(even * max(steps), 2 * even * work + 2 * images * fine + partial_sums) + whole_tile
            second += even * camera * settings.keep_patterns * (tiles > 1 or batch < frames)
            raw = 0 if self.uploaded else (frames if resident else 2 * batch) * frame
            # A batch is copied to equalize it, to repair the caller's own array, or to a type that the kernels read.
            copied = settings.equalize != "none" or (settings.hot_pixels and self.uploaded)
            copies = batch * max(corrected * copied, field * real * (self.dtype not in (np.uint16, np.float32)))
            return sources * raw + real * (held + plans) + max(real * second + copies, real * finishing) + SMALL_ARRAYS

        threads = settings.threads or 1
        tasks = 2 * threads + 1
        each_thread = 3 * camera + 8 * work + 6 * fine
        if settings.backend != "cpu":
            each_thread = batch * (5 * camera + 9 * work + 6 * fine)
        second = per_tile + 2 * output + threads * each_thread + tasks * (3 * fine + 2 * batch * work) + whole_tile
        second += tasks * batch * 3 * camera * settings.keep_patterns
        # Threads refine tiles side by side.
        finishing += refined * (min(threads, tiles) - 1) * (26 if settings.backend == "cpu" else 50) * fine
        reading = sources * (math.ceil(tasks / tiles) + 2) * batch * max(frame, corrected)
        summarising = 2 * summary_batch * max(frame, corrected) + 10 * field * real
        summarising += 5 * SUBSAMPLE_BYTES * frames
        held += 2 * SUBSAMPLE_BYTES * frames // real
        return real * held + max(real * second + reading, real * (finishing + 2 * output), summarising) + SMALL_ARRAYS

    def _batches(self, tiles: int, grids: Grids) -> Iterator[tuple[int, bool]]:
        """Batch sizes, and whether the stack is resident, from the fastest to the most frugal."""
        frames = self.shape[0]
        if not self.gpu:
            # The same for any number of threads, so that the sums are too.
            # Where the tiles alone give enough tasks, a usual stack of 25 frames is one batch.
            sizes = [
                size
                for size in (26, 14, 8, 4)[tiles < FEWEST_TASKS :]
                if size <= frames + 1
                and tiles * frames >= size * FEWEST_TASKS / (2 if size * math.prod(grids.work) <= SHORT_TASK else 1)
            ]
            yield from ((size, False) for size in (*sizes, 2))
            return
        yield frames, True
        halved = [
            size + size % 2 for i in range(1, frames.bit_length()) if (size := math.ceil(frames / 2**i)) < frames - 1
        ]
        yield from ((size, True) for size in halved if size >= 16)
        yield from ((size, self.uploaded) for size in halved)

    def plans(self) -> Iterator[Plan]:
        """Every way to run the reconstruction, in order of preference."""
        field = self.shape[1], self.shape[2]
        canvas = Canvas.of(field, self.optics, self.settings.borders == "periodic", self.least_upsampling)
        longest, previous = LONGEST_TILE, None
        if not self.gpu and len(canvas.tiles(longest)) > 1:
            longest = min(quickest_tile(self.optics), longest)
        while longest >= SHORTEST_TILE:
            tiles = canvas.tiles(longest)
            grids = Grids.of((tiles[0][0].length, tiles[0][1].length), self.optics)
            for batch, resident in self._batches(len(tiles), grids) if grids != previous else ():
                if self.gpu and batch * max(math.prod(grids.camera), math.prod(grids.fine)) > MOST_GPU_SAMPLES:
                    continue
                by_size = max(SUMMARY_BYTES * batch // 14 // (math.prod(field) * self.dtype.itemsize), 1)
                summary_batch = batch if self.gpu else min(by_size, 16 * batch)
                peak = self._peak(canvas, len(tiles), grids, batch, summary_batch, resident)
                yield Plan(canvas, tiles, grids, batch, summary_batch, resident, peak)
            longest, previous = longest / 1.45, grids

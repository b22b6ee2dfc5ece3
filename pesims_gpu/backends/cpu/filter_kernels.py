"""One step of `FilterBank.descend`, as four passes that each take a run of rows or of columns:

    spread    rows      mixed_k = T_k mixed_0
    weigh     columns   f_k = image of mixed_k;  mixed_k = (weight - pull / sqrt(sum_k |f_k|^2)) f_k
    collect   rows      mixed_0 = P sum_k T_k mixed_k
    update    columns   FISTA's step against the image of mixed_0, which then takes the next point

So a filtered image never exists beyond V of its columns. Every kernel takes the words of count + 1 grids of
`plane_fft`, the image's first, then `count`, and last the run's first strip and its end. Images are [x / V][y][V], and
tables [k][ky / V][kx][V].
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ..base import LEAST_ROOT
from .butterflies import Complex
from .ir import INT, Function, Module, Value
from .plane_fft import WORDS, Grid
from .strip_fft import SCRAMBLED


class _Bank:
    def __init__(self, module: Module, name: str, signature: str) -> None:
        self.f = f = module.function(f"bank_{name}", f"pi{signature}ii")
        self._words, self._count, *self.arguments, self._first, self._stop = f.arguments
        self.image = Grid(f, self._words)

    @contextmanager
    def run(self) -> Iterator[Value]:
        with self.f.loop(self._first, self._stop) as strip:
            yield strip

    @contextmanager
    def filters(self) -> Iterator[tuple[Value, Grid]]:
        with self.f.loop(0, self._count) as k:
            yield k, Grid(self.f, self._words.advance((k + 1) * WORDS, INT))

    def factor(self, tables: Value, k: Value | int, index: Value) -> Value:
        return (tables + (self.image.band_strips * self.image.band_width * k + index) * self.f.lanes).load()

    @contextmanager
    def pixels(self, strip: Value) -> Iterator[tuple[Value, Value]]:
        """Down some columns: each vector's offset in an image, and in a strip."""
        with self.f.loop(0, self.image.height) as y:
            yield (strip * self.image.height + y) * self.f.lanes, y * self.image.size

    def energy(self, place: Value) -> Value:
        total = self.f.variable(self.f.splat(0.0))
        with self.filters() as (_, grid):
            z = Complex.load(grid.strip + place)
            total.accumulate(z.re * z.re + z.im * z.im)
        return total.load()


def _to_columns(f: Function, grid: Grid, strip: Value) -> None:
    f.call("fetch_columns", grid.words, strip * f.lanes, SCRAMBLED)
    f.call("synthesise", grid.y, grid.strip)


def _from_columns(f: Function, grid: Grid, strip: Value) -> None:
    f.call("analyse", grid.y, grid.strip)
    f.call("return_columns", grid.words, strip * f.lanes, SCRAMBLED)


def _write_load(module: Module) -> None:
    """Before the first step: mixed_0 from an image."""
    bank = _Bank(module, "load", "p")
    f, (image,) = bank.f, bank.arguments
    with bank.run() as strip:
        with bank.pixels(strip) as (at, place):
            Complex((image + at).load(), f.splat(0.0)).store(bank.image.strip + place)
        _from_columns(f, bank.image, strip)


def _write_spread(module: Module) -> None:
    bank = _Bank(module, "spread", "p")
    f, (transfers,) = bank.f, bank.arguments
    with bank.run() as s:
        f.call("analyse", bank.image.x, bank.image.row(s))
        with bank.filters() as (k, grid):
            with grid.offsets(s) as (index, at):
                (Complex.load(bank.image.row(s) + at) * bank.factor(transfers, k, index)).store(grid.row(s) + at)
            grid.synthesise_row(s)


def _write_energy(module: Module) -> None:
    """In place of `weigh`: only the sum under its root."""
    bank = _Bank(module, "energy", "p")
    f, (energy,) = bank.f, bank.arguments
    with bank.run() as strip:
        with bank.filters() as (_, grid):
            _to_columns(f, grid, strip)
        with bank.pixels(strip) as (at, place):
            (energy + at).store(bank.energy(place))


def _write_weigh(module: Module) -> None:
    bank = _Bank(module, "weigh", "pp")
    f, (weight, pull) = bank.f, bank.arguments
    with bank.run() as strip:
        with bank.filters() as (_, grid):
            _to_columns(f, grid, strip)
        with bank.pixels(strip) as (at, place):
            factor = (weight + at).load() - (pull + at).load() / (f.intrinsic("sqrt", bank.energy(place)) + LEAST_ROOT)
            with bank.filters() as (_, grid):
                (Complex.load(grid.strip + place) * factor).store(grid.strip + place)
        with bank.filters() as (_, grid):
            _from_columns(f, grid, strip)


def _write_collect(module: Module) -> None:
    bank = _Bank(module, "collect", "pp")
    f, (transfers, preconditioner), image = bank.f, bank.arguments, bank.image
    with bank.run() as s:
        with image.entries(s) as (_, place):
            Complex(f.splat(0.0), f.splat(0.0)).store(place)
        with bank.filters() as (k, grid):
            f.call("analyse", grid.x, grid.row(s))
            with grid.offsets(s) as (index, at):
                term, place = Complex.load(grid.row(s) + at) * bank.factor(transfers, k, index), image.row(s) + at
                (term + Complex.load(place)).store(place)
        with image.entries(s) as (index, place):
            (Complex.load(place) * bank.factor(preconditioner, 0, index)).store(place)
        image.synthesise_row(s)


def _write_update(module: Module) -> None:
    bank = _Bank(module, "update", "ppf")
    f, (image, ahead, momentum), zero = bank.f, bank.arguments, bank.f.splat(0.0)
    with bank.run() as strip:
        _to_columns(f, bank.image, strip)
        with bank.pixels(strip) as (at, place):
            descended = (ahead + at).load() - (bank.image.strip + place).load()
            new = descended.compare("olt", 0.0).select(zero, descended)
            further = (new - (image + at).load()) * momentum + new
            (image + at).store(new)
            (ahead + at).store(further)
            Complex(further, zero).store(bank.image.strip + place)
        _from_columns(f, bank.image, strip)


def write(module: Module) -> None:
    for each in (_write_load, _write_spread, _write_energy, _write_weigh, _write_collect, _write_update):
        each(module)

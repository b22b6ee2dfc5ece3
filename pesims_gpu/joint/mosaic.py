"""Fitting every piece of the field under a calibrated light, and putting them together."""

from __future__ import annotations

import dataclasses

from ..dataflow import tiling
from ..dataflow.meter import Part
from ..planning import pieces
from ..planning.pieces import Piece, PieceGrids
from .field import PIECE_STEPS, Excerpt, Field, Patch
from .lights.base import Light
from .microscope import Fitted


class Mosaic:
    """The images of `Fitted`, over the whole field."""

    def __init__(self, field: Field) -> None:
        self._context, (height, width) = field.context, field.stack.shape
        backend, upsampling = field.context.backend, field.context.plan.canvas.upsampling
        self.image = backend.xp.zeros((height * upsampling, width * upsampling), backend.real)
        self.pattern, self.residual = (backend.xp.zeros((height, width), backend.real) for _ in range(2))
        self.terms: frozenset[str] = frozenset()
        self.steps = 0

    def add(self, piece: Piece, fitted: Fitted) -> None:
        grids = PieceGrids.of(piece, self._context.optics)
        before = grids.before * grids.binning
        for whole, part in zip(
            (self.image, self.pattern, self.residual), (fitted.image, fitted.pattern, fitted.residual), strict=True
        ):
            samples = len(whole) // piece[0].canvas
            own = tuple(slice(before * samples, (before + span.length) * samples) for span in piece)
            tiling.add_tile(self._context, whole, piece, part[own], samples)
        self.terms, self.steps = self.terms | fitted.terms, max(self.steps, fitted.steps)


def fit_field(patch: Patch, light: Light, on_patch: Fitted) -> Mosaic:
    field, context, plan = patch.field, patch.context, patch.context.plan
    mosaic = Mosaic(field)
    patch.part.finish()
    if patch.is_whole:
        mosaic.add(patch.piece, on_patch)
        return mosaic
    patch.release()
    everything = pieces.pieces(field.stack.shape, context.optics, plan.longest_piece)

    def fit(excerpt: Excerpt) -> Fitted:
        part = Part(field.meter, (1 - patch.share) / len(everything), PIECE_STEPS)
        fitted = light.fit(field, dataclasses.replace(excerpt, part=part), on_patch)
        part.finish()
        return fitted

    for first in range(0, len(everything), plan.pieces_loaded):
        group = everything[first : first + plan.pieces_loaded]
        share_out = context.backend.map if plan.pieces_apart and len(group) > 1 else map
        for index, fitted in enumerate(share_out(fit, field.load(group))):
            mosaic.add(group[index], fitted)
    return mosaic

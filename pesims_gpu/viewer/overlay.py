"""Between a viewer's layers and the frames' own pixels."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, SettingsError
from ..io import open_dataset
from ..io.dataset import UNNAMED, Dataset
from ..io.metadata import Metadata
from ..series.reconstruction import stem
from . import layers, placing
from .layers import KEY, Raw
from .pictures import DOUBT, Picture

#: Without a rectangle, a preview takes this many pixels a side from the middle of the view.
PREVIEW_SIDE = 256
REGION = "preview region"
#: The key in a result's metadata: its kind, its channel and the frames that it came from.
SHOWS = "pesims-gpu shows"
#: An array of up to this many bytes is compared with its file, to learn whether that file's optics are its own.
COMPARED = 1 << 28
_INHERITED = ("na", "wavelength_nm", "excitation_nm", "pixel_size_nm", "offset", "z_step_nm", "refractive_index")


def holds_frames(layer: Any) -> bool:
    is_image = layer._type_string == "image" and not layer.multiscale and not layer.rgb
    raw = layer.metadata.get(KEY, True)
    # One picture from a file may hold its frames side by side.
    return bool(is_image and raw and (layer.ndim > 2 or getattr(raw, "data", None) is layer.data))


def _from_its_file(layer: Any) -> Raw | None:
    """Another plugin's layer is taken from its file if that holds the same frames, for the sake of its metadata."""
    if not layer.source.path or (isinstance(layer.data, np.ndarray) and layer.data.nbytes > COMPARED):
        return None
    with contextlib.suppress(InputError), open_dataset(layer.source.path) as dataset:
        some = ... if isinstance(layer.data, np.ndarray) else (0,) * (layer.ndim - 2)
        if dataset.shape == layer.data.shape and np.array_equal(dataset[some], layer.data[some]):
            return Raw(
                layer.data if some is ... else Path(layer.source.path),
                dataset.axes[:-2],
                0,
                layer.data,
                dataset.metadata,
            )
    return None


def raw_of(layer: Any) -> Raw:
    """Of the data that the layer has now."""
    raw: Raw | None = layer.metadata.get(KEY)
    if raw is not None and raw.data is layer.data:
        return raw
    if raw is not None or (raw := _from_its_file(layer)) is None:
        # Cropped or replaced. A resampled layer's pixel is not the file's, so that is left to the layer's scale.
        stated = (
            Metadata() if raw is None else dataclasses.replace(raw.stated.of_channel(raw.channel), pixel_size_nm=None)
        )
        sliders = (
            raw.sliders if raw and len(raw.sliders) == layer.ndim - 2 else layers.sliders_of(open_dataset(layer.data))
        )
        raw = Raw(layer.data, sliders, 0, layer.data, stated)
    layer.metadata = {**layer.metadata, KEY: raw}
    return raw


def beyond_the_source(layer: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """The options that the layer knows and its source does not state, and where each came from."""
    raw = raw_of(layer)
    stated = {} if isinstance(raw.source, Path) else {name: getattr(raw.stated, name) for name in _INHERITED}
    options = {name: each for name, each in stated.items() if each and (not isinstance(each, tuple) or all(each))}
    origins = dict.fromkeys(options, raw.stated.origin)
    if not isinstance(raw.source, Path) and set(raw.sliders) - set(UNNAMED):
        options["axes"] = raw.sliders + "YX"
    if raw.stated.pixel_size_nm is None and (pixel := placing.pixel_size_nm(layer)):
        options["pixel_size_nm"], origins["pixel_size_nm"] = pixel, "the layer's scale"
    return options, origins


def unfold(viewer: Any, layer: Any, dataset: Dataset) -> bool:
    """Show the frames with their angles and phases as the `dataset` has them. False if the layer already does.

    A file's layers are replaced. Any other layer is the user's own, and is only hidden.
    """
    raw, sliders = raw_of(layer), layers.sliders_of(dataset)
    shape = tuple(dataset.sizes[axis] for axis in sliders + "YX")
    if not set("AH") & set(sliders + raw.sliders) or (sliders, shape) == (raw.sliders, layer.data.shape):
        return False
    old = [each for each in viewer.layers if getattr(each.metadata.get(KEY), "source", None) is raw.source]
    is_file = isinstance(raw.source, Path)
    name = stem(raw.source) if is_file else f"{layer.name} unfolded"
    for data, keywords, _ in layers.layers_of(dataset, name, raw.source, raw.stated):
        if not is_file:
            keywords["metadata"][KEY] = Raw(data, sliders, 0, data, raw.stated)
            keywords["scale"][-2:], keywords["units"][-2:] = layer.scale[-2:], layer.units[-2:]
        for each in old if is_file else ():
            viewer.layers.remove(each)
        layer.visible, old = False, []
        viewer.add_image(data, **keywords)
    return True


def current_frame(viewer: Any, layer: Any) -> dict[str, int]:
    index = np.rint(layer.world_to_data(viewer.dims.point)).astype(int).clip(0, np.subtract(layer.data.shape, 1))
    return dict(zip(raw_of(layer).sliders, index.tolist(), strict=False))


def region(viewer: Any, layer: Any) -> str:
    """As --region: the last shape that was drawn, or else the middle of the view."""
    drawn = [each for each in viewer.layers if each._type_string == "shapes" and each.visible and len(each.data)]

    def in_pixels(world: Any) -> np.ndarray:
        return np.asarray(layer.world_to_data([*viewer.dims.point[:-2], *world[-2:]])[-2:])

    size = np.array(layer.data.shape[-2:])
    if drawn:
        corners = np.array([in_pixels(drawn[-1].data_to_world(corner)) for corner in drawn[-1].data[-1]])
        start, stop = np.ceil(corners.min(0) - 1e-6), np.floor(corners.max(0) + 1e-6) + 1
    else:
        start = np.rint(in_pixels(getattr(viewer, "scene", viewer).camera.center) - PREVIEW_SIDE / 2).clip(
            0, (size - PREVIEW_SIDE).clip(0)
        )
        stop = start + PREVIEW_SIDE
    (top, left), (bottom, right) = (each.clip(0, size).astype(int).tolist() for each in (start, stop))
    if min(bottom - top, right - left) < 8:
        raise SettingsError("the rectangle covers less than 8 x 8 pixels of the frames; draw a larger one over them")
    return f"{top}:{bottom},{left}:{right}"


def draw_region(viewer: Any, layer: Any) -> None:
    if REGION not in viewer.layers:
        viewer.add_shapes(
            name=REGION, ndim=2, face_color="transparent", edge_color="yellow", **placing.placed(layer, ())
        )
    viewer.layers.selection.active = shapes = viewer.layers[REGION]
    shapes.data, shapes.mode = [], "add_rectangle"


def toggle_grid(viewer: Any) -> None:
    """napari has moved the grid, and the camera, in its release 0.9."""
    grid = viewer.canvas.grid if hasattr(viewer, "canvas") else viewer.grid
    grid.enabled = not grid.enabled


def show(viewer: Any, over: Any, raw: Raw, picture: Picture) -> Any:
    """In place of the same picture of the same frames. There is one preview, whichever frames it is of."""
    is_preview = picture.kind.startswith("preview")
    steps = [None] * (picture.data.ndim - 2 - len(picture.steps)) + list(picture.steps)
    place, identity = placing.placed(over, steps, picture.corner, picture.pitch), (picture.kind, picture.channel)
    middle = picture.data[tuple(n // 2 for n in picture.data.shape[:-2])]
    limits = [0, 3] if "residual" in picture.kind else [0, max(layers.contrast_of(middle)[1], 1e-9)]
    limits = [0, 1] if picture.kind == DOUBT else limits
    for old in [each for each in viewer.layers if SHOWS in each.metadata]:
        kind, channel, of = old.metadata[SHOWS]
        if not (kind == picture.kind if is_preview else (kind, channel) == identity and of is raw):
            continue
        alike = is_preview and of is raw and old.data.shape == picture.data.shape
        if alike and np.allclose([old.translate, old.scale], [place["translate"], place["scale"]]):
            if not np.array_equal(old.data, picture.data):  # each assignment redraws the layer
                old.data = picture.data
                if not 0.8 < old.contrast_limits[1] / limits[1] < 1.25:
                    old.contrast_limits_range = old.contrast_limits = limits
            if not old.visible and picture.visible:
                old.visible = True
            return old
        viewer.layers.remove(old)
    colours = (
        {"colormap": "magma"} if "residual" in picture.kind else layers.appearance(picture.channel, picture.channels)
    )
    if picture.kind == DOUBT:
        colours = {"colormap": "red", "blending": "additive", "opacity": 0.5}
    return viewer.add_image(
        picture.data,
        name=picture.kind if is_preview else picture.name,
        contrast_limits=limits,
        metadata={KEY: None, SHOWS: (*identity, raw)},
        visible=picture.visible,
        **place,
        **colours,
    )

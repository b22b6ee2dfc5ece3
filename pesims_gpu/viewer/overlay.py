"""Between a viewer's layers and the frames' own pixels."""

from __future__ import annotations

import weakref
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, SettingsError
from ..io import open_dataset
from . import layers
from .layers import KEY, Raw
from .session import Picture

#: Without a rectangle, a preview takes this many pixels a side from the middle of the view.
PREVIEW_SIDE = 256
REGION = "preview region"


def holds_frames(layer: Any) -> bool:
    is_image = layer._type_string == "image" and not layer.multiscale and not layer.rgb
    return bool(is_image and layer.metadata.get(KEY, layer.ndim > 2))


def raw_of(layer: Any) -> Raw:
    """Another plugin's layer is taken from its file if that gives the same frames, for the sake of its metadata."""
    if KEY not in layer.metadata:
        source, sliders = layer.data, layers.sliders_of(open_dataset(layer.data))
        if layer.source.path:
            try:
                with open_dataset(layer.source.path) as dataset:
                    first = (0,) * (layer.ndim - 2)
                    if dataset.shape == layer.data.shape and np.array_equal(dataset[first], layer.data[first]):
                        source, sliders = Path(layer.source.path), dataset.axes[:-2]
            except InputError:
                pass
        layer.metadata[KEY] = Raw(source, sliders)
    raw: Raw = layer.metadata[KEY]
    return raw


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
        start = np.rint(in_pixels(viewer.camera.center) - PREVIEW_SIDE / 2).clip(0, (size - PREVIEW_SIDE).clip(0))
        stop = start + PREVIEW_SIDE
    (top, left), (bottom, right) = (each.clip(0, size).astype(int).tolist() for each in (start, stop))
    if min(bottom - top, right - left) < 8:
        raise SettingsError("the rectangle covers less than 8 x 8 pixels of the frames; draw a larger one over them")
    return f"{top}:{bottom},{left}:{right}"


def draw_region(viewer: Any, layer: Any) -> None:
    if REGION not in viewer.layers:
        placed = {"scale": layer.scale[-2:], "translate": layer.translate[-2:], "units": layer.units[-2:]}
        viewer.add_shapes(name=REGION, ndim=2, face_color="transparent", edge_color="yellow", **placed)
    viewer.layers.selection.active = shapes = viewer.layers[REGION]
    shapes.data, shapes.mode = [], "add_rectangle"


def show(viewer: Any, over: Any, picture: Picture, channels: int) -> Any:
    """In a layer of its own kind, which is used again. First samples coincide, as napari's pixel centres do."""
    name, axes = picture.kind + f" {picture.channel}" * (channels > 1), slice(-picture.data.ndim, None)
    scale, translate = np.array(over.scale[axes]), np.array(over.translate[axes])
    translate[-2:] += scale[-2:] * picture.corner
    scale[-2:] *= picture.pitch
    old = next((each for each in viewer.layers if each.name == name and each.metadata.get(KEY, ...) is None), None)
    alike = old is not None and old.data.shape == picture.data.shape and old.metadata["over"]() is over
    if old is not None and alike and np.array_equal([old.translate, old.scale], [translate, scale]):
        # Each assignment redraws the layer.
        if not (isinstance(picture.data, np.ndarray) and np.array_equal(old.data, picture.data)):
            old.data = picture.data
        if not old.visible:
            old.visible = True
        return old
    if old is not None:
        viewer.layers.remove(old)
    middle = picture.data[tuple(n // 2 for n in picture.data.shape[:-2])]
    colours = layers.appearance(picture.channel, channels)
    return viewer.add_image(
        picture.data,
        name=name,
        scale=scale,
        translate=translate,
        rotate=over.rotate[axes, axes],
        units=over.units[axes],
        contrast_limits=[0, max(layers.contrast_of(middle)[1], 1e-9)],
        metadata={KEY: None, "over": weakref.ref(over)},
        visible=not colours or "widefield" not in picture.kind,
        **colours,
    )

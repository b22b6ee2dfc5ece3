"""One stack under random axis orders, splits, names and formats: the clean image, or an error that names a flag."""

import tempfile
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from pesims_gpu import PesimsError, reconstruct, reconstruct_file
from tests.io import makers
from tests.io.test_names import ONE_STACK
from tests.support import OPTICS, OPTIONS, small_scene

WORDS = {"frames": ["t", "time", "z", "pattern", "frame"], "y": ["y", "row"], "x": ["x", "column"]}


def as_an_array(draw, folder, frames):
    order = draw(st.sampled_from([(0, 1, 2), (1, 2, 0), (1, 0, 2)]))
    array, names = frames.transpose(order).copy(), [draw(st.sampled_from(list(WORDS.values())[i])) for i in order]
    if draw(st.booleans()):
        array, names = array[None], ["c", *names]
    names = names if draw(st.booleans()) else None
    path = folder / draw(st.sampled_from(["a.npy", "a.h5", "a.zarr", "a.mat", "a.tif", "a.mrc"]))
    if path.suffix == ".npy":
        np.save(path, np.asfortranarray(array) if draw(st.booleans()) else array)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            for dimension, name in zip(file.create_dataset("raw", data=array).dims, names or (), strict=False):
                dimension.label = name
    elif path.suffix == ".zarr":
        zarr.create_array(path, data=array, dimension_names=names)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"raw": array.squeeze()})
    elif path.suffix == ".mrc":
        mrcfile.write(path, array)
    else:
        tifffile.imwrite(path, array, photometric="minisblack")
    return path


def in_parts(draw, folder, frames):
    size = draw(st.integers(1, len(frames) - 1))
    parts = np.split(frames, range(size, len(frames), size))
    kind = draw(st.sampled_from(["appended", "pages", "files", "ome", "micromanager"]))
    if kind == "ome":
        return draw(st.sampled_from(makers.ome_set(folder, parts, draw(st.booleans()))))
    if kind == "files":
        name = draw(st.sampled_from(["run_{}.tif", "run_X{}.tif", "file_00001_{:05}.tif"]))
        return makers.named(folder, {name.format(index + 1): part for index, part in enumerate(parts)})
    for index, part in enumerate(parts):
        compression = draw(st.sampled_from([None, "zlib", "lzw"]))
        if kind == "appended":
            tifffile.imwrite(folder / "a.tif", part, append=True, photometric="minisblack", compression=compression)
        elif kind == "pages":
            makers.pages(folder / "a.tif", part, compression=compression)
        else:
            planes = {(0, 0, index * size + t, 0): frame for t, frame in enumerate(part)}
            makers.micromanager_stack(folder / f"a_MMStack{f'_{index}' * bool(index)}.ome.tif", planes, Frames=16)
    return draw(st.sampled_from([folder, *sorted(folder.iterdir())]))


def frame_by_frame(draw, folder, frames):
    words, size = draw(st.tuples(*[st.sampled_from(["a", "img", "n", "_"])] * 2)), draw(st.sampled_from([2, 4, 8]))
    name = draw(st.sampled_from([*ONE_STACK.values(), lambda t: f"{words[0]}{t // size}{words[1]}{t % size}.tif"]))
    return makers.named(folder, {name(t): frame for t, frame in enumerate(frames)})


@pytest.mark.long
@settings(max_examples=120)
@given(
    st.data(),
    st.sampled_from([as_an_array, in_parts, frame_by_frame]),
    st.sampled_from([(40, 52), (44, 44), (30, 16), (14, 36)]),
)
def test_the_clean_image_or_a_question(data, write, shape):
    frames = small_scene(3, shape, 16, illumination=data.draw(st.sampled_from(["spots", "speckle"]))).frames
    with tempfile.TemporaryDirectory(" [x]") as scratch:
        (folder := Path(scratch, "in")).mkdir()
        source, output = write(data.draw, folder, frames), Path(scratch, "out.ome.tif")
        try:
            reconstruct_file(source, output, **OPTIONS)
        except PesimsError as error:
            refusal = str(error)
        else:
            assert np.array_equal(tifffile.imread(output), reconstruct(frames, OPTICS, offset=100).image)
            return
    assert any(flag in refusal for flag in ("join=", "axes=", "pattern_axis=")), refusal

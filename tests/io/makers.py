"""Files laid out as acquisition programs write them."""

import json
import struct

import numpy as np
import tifffile
import zarr

GREY = {"photometric": "minisblack", "metadata": None}


def _directory(tags, following):
    entries = b"".join(struct.pack("<HHII", *tag) for tag in sorted(tags))
    return struct.pack("<H", len(tags)) + entries + struct.pack("<I", following)


def _frame_tags(frame, at):
    values = {
        256: frame.shape[1],
        257: len(frame),
        258: 16,
        259: 1,
        262: 1,
        273: at,
        278: len(frame),
        279: frame.nbytes,
    }
    return [(code, 4, 1, value) for code, value in values.items()]


def _add_pages(content, frames, notes):
    """Each frame after its own directory, and its JSON after that. Returns where each directory and frame starts."""
    places, size = [], len(_directory([(0, 0, 0, 0)] * 9, 0))
    for index, (frame, note) in enumerate(zip(frames, notes, strict=True)):
        text, start = json.dumps(note).encode().ljust(159) + b"\0", len(content)
        end = start + size + frame.nbytes
        tags = [*_frame_tags(frame, start + size), (51123, 2, len(text), end)]
        content += (
            _directory(tags, (end + len(text)) * (index + 1 < len(frames))) + frame.astype("<u2").tobytes() + text
        )
        places.append((start, start + size))
    return places


def micromanager_stack(path, planes, indexed=True, **summary):
    """`planes` maps (channel, z, time, position) to a frame."""
    text, keys = json.dumps(summary).encode().ljust(200), ("ChannelIndex", "SliceIndex", "FrameIndex", "PositionIndex")
    content = bytearray(40) + text
    notes = [{"PixelSizeUm": 0.05, **dict(zip(keys, where, strict=True))} for where in planes]
    rows = [(*where, at) for where, (at, _) in zip(planes, _add_pages(content, planes.values(), notes), strict=True)]
    marks = 54773648, len(content) * indexed, 483765892, 0, 99384722, 0, 2355492, len(text)
    content[:40] = b"II*\0" + struct.pack("<9I", 40 + len(text), *marks)
    path.write_bytes(content + struct.pack("<2I", 3453623, len(rows)) + np.array(rows, "<u4").tobytes())
    return path


def ndtiff(folder, planes):
    """`planes` holds ({axis: index}, frame)."""
    name, content = "a_NDTiffStack.tif", bytearray(b"II*\0" + struct.pack("<6I", 30, 483729, 3, 0, 2355492, 2) + b"{}")
    places = _add_pages(content, [frame for _, frame in planes], [{}] * len(planes))
    with (folder / "NDTiff.index").open("wb") as index:
        for (where, frame), (_, at) in zip(planes, places, strict=True):
            for text in (json.dumps(where), name):
                index.write(struct.pack("<I", len(text)) + text.encode())
            index.write(struct.pack("<8I", at, frame.shape[1], len(frame), 1, 0, 0, 0, 0))
    (folder / name).write_bytes(content)
    return folder


def metamorph_stack(path, frames):
    """With 0.05 micrometre pixels."""
    end = 8 + frames.nbytes
    tail = struct.pack("<3I4s", 50, 1000, 3, b"um") + struct.pack("<8I", 3, 1, 4, end, 5, end, 6, end + 8)
    tail += np.tile(np.array([0, 1, 2461000, 0, 2461000, 0], "<u4"), len(frames)).tobytes()
    tags = [*_frame_tags(frames[0], 8), (33628, 4, 4, end + 16), (33629, 5, len(frames), end + 48)]
    path.write_bytes(
        b"II*\0" + struct.pack("<I", end + len(tail)) + frames.astype("<u2").tobytes() + tail + _directory(tags, 0)
    )
    return path


def pages(path, frames, **keywords):
    with tifffile.TiffWriter(path, append=path.exists() and "force") as file:
        for frame in frames:
            file.write(frame, contiguous=False, **GREY | keywords)
    return path


def ome_xml(*images, uuid="main"):
    """Each image is (its shape as (t, y, x), further attributes, its TiffData elements)."""
    body = "".join(
        f'<Image ID="Image:{i}"><Pixels ID="Pixels:{i}" DimensionOrder="XYZCT" Type="uint16" SizeC="1" SizeZ="1" '
        f'SizeT="{t}" SizeY="{y}" SizeX="{x}" {attributes}>{data}</Pixels></Image>'
        for i, ((t, y, x), attributes, data) in enumerate(images)
    )
    return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{uuid}">{body}</OME>'


def ome_set(folder, parts, companion):
    """Only the first file, or else a companion, describes the set. Returns every file."""
    names, starts = [f"run{i}.ome.tif" for i in range(len(parts))], np.cumsum([0, *map(len, parts)])
    data = "".join(
        f'<TiffData FirstT="{t}" PlaneCount="{len(part)}"><UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for name, t, part in zip(names, starts, parts, strict=False)
    )
    owner = "run.companion.ome" if companion else names[0]
    whole = ome_xml(((starts[-1], *parts[0].shape[1:]), "", data), uuid=owner)
    pointer = ome_xml().replace("</OME>", f'<BinaryOnly MetadataFile="{owner}"/></OME>')
    for name, part in zip(names, parts, strict=True):
        pages(folder / name, part, description=whole if name == owner else pointer)
    if companion:
        (folder / owner).write_text(whole)
    return [folder / name for name in dict.fromkeys([*names, owner])]


def zarr_image(group, frames, name="0", pixel=0.05, chunks=None):
    group.create_array(name, data=frames, chunks=chunks or (1, *frames.shape[1:]))
    axes = [{"name": "t", "type": "time"}, *({"name": axis, "type": "space", "unit": "micrometer"} for axis in "yx")]
    level = {"path": name, "coordinateTransformations": [{"type": "scale", "scale": [1, pixel, pixel]}]}
    group.attrs["multiscales"] = [*group.attrs.get("multiscales", ()), {"axes": axes, "datasets": [level]}]


def zarr_group(path):
    return zarr.open_group(path, mode="w", zarr_format=2)


def czi(path, scenes):
    from pylibCZIrw import czi

    with czi.create_czi(str(path)) as file:
        for scene, frames in enumerate(scenes):
            for time, frame in enumerate(frames):
                file.write(np.array(frame), location=(500 * scene, 0), plane={"T": time, "C": 0, "Z": 0}, scene=scene)
        file.write_metadata(scale_x=50e-9, scale_y=50e-9)
    return path


def czi_of(path, blocks):
    """`blocks` are pairs of a place, such as {"S": 2, "C": 1, "H": 0}, and a frame."""
    from pylibCZIrw import czi

    with czi.create_czi(str(path)) as file:
        file._create_plane = lambda plane, scene: {"T": 0, "Z": 0, "C": 0, "S": 0} | plane  # its own knows no phases
        for place, frame in blocks:
            file.write(np.array(frame), location=(500 * place.get("S", 0), 0), plane=place)
        file.write_metadata(scale_x=50e-9, scale_y=50e-9)
    return path


def lif(path, stacks):
    """`stacks` maps names to frames, which have 50 nm pixels."""

    def element(name, frames):
        steps = zip((4, 2, 1), frames.shape, (1, 50e-9, 50e-9), "smm", np.array(frames).strides, strict=True)
        dimensions = "".join(
            f'<DimensionDescription DimID="{kind}" NumberOfElements="{n}" Origin="0" Length="{(n - 1) * step}" '
            f'Unit="{unit}" BytesInc="{stride}" BitInc="0"/>'
            for kind, n, step, unit, stride in steps
        )
        channel = (
            '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" Min="0" '
            'Max="65535" Unit="" LUTName="Gray" IsLUTInverted="0" BytesInc="0" BitInc="0"/>'
        )
        return (
            f'<Element Name="{name}" UniqueID="{name}"><Data><Image><ImageDescription><Channels>{channel}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{frames.nbytes}" MemoryBlockID="{name}"/></Element>'
        )

    children = "".join(element(*each) for each in stacks.items())
    project = f'<Element Name="a"><Children>{children}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{project}</LMSDataContainerHeader>'
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for name, frames in stacks.items():
        content += struct.pack("<IIBQBI", 0x70, 2 * len(name) + 14, 0x2A, frames.nbytes, 0x2A, len(name))
        content += name.encode("utf-16-le") + frames.astype("<u2").tobytes()
    path.write_bytes(content)
    return path


def named(folder, frames_by_name):
    for name, frame in frames_by_name.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, frame, photometric="minisblack")
    return folder

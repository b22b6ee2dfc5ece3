"""`pesims info`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ..errors import InputError, SettingsError, with_flags
from . import console
from .flags import AsJson, Source, with_options


def _is_a_calibration(path: Path) -> bool:
    """A Zarr store may be named by its own JSON file."""
    return path.suffix.lower() == ".json" and path.name != "zarr.json"


def _calibrations(paths: list[str], as_json: bool) -> None:
    from ..calibration import load_channels
    from ..series import calibration_words as words

    if len(paths) > 2:
        raise SettingsError(f"{len(paths)} calibrations were given; give one to see it, or two to compare them")
    first, *others = map(load_channels, paths)
    if others and len(first) != len(others[0]):
        raise InputError(f"the calibrations have {len(first)} and {len(others[0])} channels; give two of the same ones")
    channels = (
        [dict(words.changes(*pair)) for pair in zip(first, others[0], strict=True)]
        if others
        else [{name: str(fact) for name, fact in words.facts(each).items()} for each in first]
    )
    if as_json:
        print(json.dumps({"paths": paths, "changes" if others else "channels": channels}, indent=1))
        return
    for index, lines in enumerate(channels):
        verdict = "has changed" if lines else "has not changed by more than a measurement scatters"
        console.say(f"Channel {index} {verdict}" if others else f"Calibration of channel {index}")
        for name, line in lines.items():
            console.say(f"{name:>20}: {line}")


def _result(record: dict[str, Any]) -> None:
    from ..analysis.methods_text import LIGHTS
    from ..result import warning_text
    from ..series import learnt

    console.say(f"{'made from':>16}: {record['input']['path']}, with {record['options']}")
    for index, channel in enumerate(record["channels"]):
        light = channel.get("fit", {}).get("light")
        for heading, line in (*([("Light", f"{light} ({LIGHTS[light]})")] if light else ()), *learnt.in_words(channel)):
            console.say(f"{heading.lower() + f' {index}' * (len(record['channels']) > 1):>16}: {line}")
    for warning in record["warnings"]:
        console.say(f"{'warning':>16}: {warning_text(warning)}")


@with_options(only=("dataset", "axes", "join"))
def info(source: Source, as_json: AsJson = False, **options: Any) -> None:
    """Describe frames, a result or a calibration.

    Example:
        pesims info raw.nd2
        pesims info monday.json friday.json  # says what has changed
    """
    if all(_is_a_calibration(Path(each)) for each in source):
        return _calibrations(source, as_json)
    from ..io import open_dataset, read_provenance
    from ..io.opening import one_source
    from ..io.pattern_axis import find_pattern_axes
    from ..io.sim_layouts import unfolded

    with open_dataset(one_source(source), **options) as opened:
        dataset = unfolded(opened, look=not options.get("axes"))
        facts: dict[str, Any] = {"path": dataset.name, "format": dataset.format, "axes": dataset.axes}
        facts |= {"shape": list(dataset.shape), "dtype": dataset.dtype.name}
        facts |= {
            name: None if isinstance(value, tuple) and not any(value) else value
            for name, value in vars(dataset.metadata).items()
        }
        facts["warnings"] = [str(each) for each in dataset.warnings] or None
        try:
            facts["pattern_axes"], facts["problem"] = find_pattern_axes(dataset), None
        except InputError as error:
            facts["pattern_axes"], facts["problem"] = None, with_flags(error)
    try:
        facts["provenance"], facts["problem"] = read_provenance(facts["path"]), None
    except InputError:
        facts["provenance"] = None
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    for name, value in facts.items():
        if name == "provenance" and value:
            _result(value)
        elif value is not None or name in ("pixel_size_nm", "na", "wavelength_nm"):
            shown = ", ".join(map(str, value)) if isinstance(value, list | tuple) else value
            console.say(f"{name.replace('_', ' '):>16}: {'unknown' if value is None else shown}")

"""The images' pins cover all that they install."""

import importlib.metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PINS = (Path(__file__).parents[1] / "docker" / "constraints.txt").read_text().splitlines()
#: The images' own interpreter, whichever runs the tests.
DEBIAN = {
    "python_version": "3.11",
    "python_full_version": "3.11.2",
    "sys_platform": "linux",
    "platform_system": "Linux",
}


def needed(name, extras, found):
    for requirement in map(Requirement, importlib.metadata.requires(name) or ()):
        wanted = not requirement.marker or any(
            requirement.marker.evaluate(DEBIAN | {"extra": each}) for each in ("", *extras)
        )
        if wanted and (key := (canonicalize_name(requirement.name), frozenset(requirement.extras))) not in found:
            found.add(key)
            needed(*key, found)
    return found


@pytest.mark.parametrize("extra", ["all", "cuda13"])
def test_every_package_that_an_image_installs_is_pinned(extra):
    try:
        names = {name for name, _ in needed("pesims-gpu", {extra}, set())}
    except importlib.metadata.PackageNotFoundError as error:
        pytest.skip(f"{error.name} is not installed")
    pinned = {canonicalize_name(line.partition("==")[0]) for line in PINS if "==" in line}
    assert "numpy" in names
    assert sorted(names - pinned - {"pesims-gpu", "cuda-toolkit"}) == []

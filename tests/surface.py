"""Describes the public surface. `python -m tests.surface > tests/stored/surface-COMMIT.json` records a release's."""

import dataclasses
import inspect
import json

import typer

import pesims_gpu
import pesims_gpu.simulation
from pesims_gpu import cli


def _arguments(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def describe():
    """Each public callable's arguments, each class's attributes, and each command's flags."""
    callables, attributes = {}, {}
    for module in (pesims_gpu, pesims_gpu.simulation):
        attributes[module.__name__] = sorted(module.__all__)
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isclass(thing):
                own = {key: value for key, value in vars(thing).items() if not key.startswith("_")}
                fields = [each.name for each in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
                attributes[name] = sorted({*own, *fields, *(base.__name__ for base in thing.__mro__)})
                callables |= {f"{name}.{key}": _arguments(getattr(thing, key)) for key in own if callable(own[key])}
            if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception)):
                callables[name] = _arguments(thing)
    flags = {
        name: {
            flag: "switch" if getattr(each, "is_flag", False) else "required" if each.required else "value"
            for each in command.params
            for flag in (*each.opts, *each.secondary_opts)
        }
        for name, command in typer.main.get_command(cli.app).commands.items()
    }
    return {"callables": callables, "attributes": attributes, "flags": flags}


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for part, entries in describe().items()
    )
    print("{" + ",\n".join(parts) + "}")

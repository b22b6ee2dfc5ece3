"""`pesims doctor` and `pesims bench`: is this machine sound, and how fast is it?"""

from __future__ import annotations

import json
import platform
import statistics
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import BackendError, with_flags
from . import console
from .flags import AsJson, with_options

if TYPE_CHECKING:
    from ..backends.base import Backend

_EXTRAS = {
    "czi": "pylibCZIrw",
    "lif": "liffile",
    "napari": "napari",
    "dask": "distributed",
    "hdf5": "h5py",
    "mrc": "mrcfile",
    "nd2": "nd2",
    "zarr": "zarr",
}


def _every_backend(threads: int | None = None) -> Iterator[tuple[str, Backend | BackendError]]:
    """Each back end and each GPU, open while it is looked at, or the reason why it is absent."""
    from ..backends.cuda.probe import device_count
    from ..backends.selection import open_backend

    try:
        gpus = device_count()
    except BackendError:
        gpus = 1  # opening it gives the reason
    for name, device in (("numpy", None), ("cpu", None), *(("cuda", index) for index in range(gpus))):
        try:
            backend = open_backend(name, device, threads)
        except BackendError as error:
            yield name, error
        else:
            with backend:
                yield name, backend


def _installed(package: str) -> str | None:
    import importlib.metadata

    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def doctor(as_json: AsJson = False) -> None:
    """Check this machine and its back ends. Exits with 1 if one is faulty.

    Example:
        pesims doctor
    """
    from ..backends import cache
    from ..backends.cuda.probe import gpu_is_present
    from ..backends.selection import processor_name
    from ..io.provenance import versions
    from ..pipeline import selfcheck
    from ..planning import host

    facts: dict[str, Any] = {
        **versions(),
        "system": platform.platform(),
        "processor": processor_name(),
        "usable cores": host.usable_cores(),
        "free memory": f"{host.free_memory() / 1e9:.1f} GB",
        "cache": str(cache.folder() or "none is writable; set PESIMS_CACHE_DIR"),
        "extras": ", ".join(f"{extra} {_installed(package) or 'absent'}" for extra, package in _EXTRAS.items()),
    }
    checks = []
    for name, backend in _every_backend():
        if isinstance(backend, BackendError):
            status = "absent" if name == "cuda" and not gpu_is_present() else "FAULTY"
            checks.append({"backend": name, "status": status, "detail": with_flags(backend)})
            continue
        try:
            difference = selfcheck.check(backend)
            detail = f"differs from float64 NumPy by {difference:.1e}"
        except Exception as error:  # the point of this command is to report it
            difference, detail = float("inf"), f"{type(error).__name__}: {error}"
        where = ", ".join([backend.device_name, *(f"{k} {v}" for k, v in getattr(backend, "versions", {}).items())])
        checks.append(
            {
                "backend": name,
                "status": "ok" if difference <= selfcheck.TOLERANCE else "FAULTY",
                "detail": f"{detail} on {where}",
            }
        )
    if as_json:
        print(json.dumps({"environment": facts, "backends": checks}, indent=1))
    else:
        for key, value in facts.items():
            console.say(f"{key:>13}: {value}")
        for each in checks:
            console.say(f"{each['backend'] + ' back end':>13}: {each['status']}: {each['detail']}")
    raise typer.Exit(int(any(each["status"] == "FAULTY" for each in checks)))


@with_options(only=("threads", "method"))
def bench(
    frames: Annotated[int | None, typer.Option(min=4, help="By default 400, or 9 for a stream.")] = None,
    size: Annotated[int, typer.Option(min=16, help="Pixels a side.")] = 200,
    repeats: Annotated[int, typer.Option(min=1, help="Timed runs after one to warm up; the median counts.")] = 3,
    stream: Annotated[
        bool, typer.Option(help="Time the later stacks of a stream. With --method linear it always does.")
    ] = False,
    as_json: AsJson = False,
    **options: Any,
) -> None:
    """Time every back end on one stack, stage by stage.

    Example:
        pesims bench --frames 25 --size 1024 --json
    """
    import numpy as np

    from ..backends.selection import processor_name
    from ..io.provenance import versions
    from ..pipeline.executor import Executor
    from ..pipeline.planner import Role
    from ..settings import Settings
    from ..simulation import simulate

    settings = Settings.from_keywords({"offset": 100, **options})
    is_stream = stream or settings.method == "linear"
    frames = frames or (9 if is_stream else 400)
    light = "diffuser" if not is_stream else "fringes" if frames < 16 else "spots"
    scene = simulate(illumination=light, frames=frames, shape=(size, size))
    rows, images, absent = [], [], {}
    for name, backend in _every_backend(settings.threads):
        if isinstance(backend, BackendError):
            absent[name] = with_flags(backend)
            continue
        runs, executor, carried = [], Executor(backend), None
        for _ in range(1 + repeats):
            started, busy = time.perf_counter(), time.process_time()  # the result's download waits for the device
            result, carried = executor.reconstruct_next(
                scene.frames, scene.optics, settings, carried, role=None if is_stream else Role.of(settings, True)
            )
            carried = carried if is_stream else None
            runs.append({**result.timings, "total": time.perf_counter() - started, "host": time.process_time() - busy})
        seconds = {stage: statistics.median(run.get(stage, 0) for run in runs[1:]) for stage in runs[-1]}
        rows.append(
            {
                "backend": name,
                "device": backend.device_name,
                "threads": backend.threads,
                "seconds": seconds.pop("total"),
                "first_run_seconds": runs[0]["total"],
                "host_cpu_seconds": seconds.pop("host"),
                "stages": seconds,
                "tiles": result.measurements["tiles"],
                "hardware": backend.description(),
            }
        )
        images.append(result.image)
    cpu: Any = next((row for row in rows if row["backend"] == "cpu"), rows[0])
    for row, image in zip(rows, images, strict=True):
        row["speedup_over_cpu"] = cpu["seconds"] / row["seconds"]
        row["difference_from_numpy"] = float(np.linalg.norm(image - images[0]) / np.linalg.norm(images[0]))
    if as_json:
        machine = {**versions(), "system": platform.platform(), "processor": processor_name()}
        work = {"shape": scene.frames.shape, "method": settings.method, "light": light, "stream": is_stream}
        print(json.dumps({**work, "environment": machine, "backends": rows, "absent": absent}, indent=1))
        return
    _print_bench(rows, absent, f"{frames} x {size} x {size}")


def _print_bench(rows: list[Any], absent: dict[str, str], work: str) -> None:
    lines = [[stage, *(f"{1000 * row['stages'].get(stage, 0):.1f}" for row in rows)] for stage in rows[0]["stages"]]
    lines.append(["total", *(f"{1000 * row['seconds']:.1f}" for row in rows)])
    lines.append(["images a second", *(f"{1 / row['seconds']:.1f}" for row in rows)])
    lines.append(["speed-up over cpu", *(f"{row['speedup_over_cpu']:.2f}x" for row in rows)])
    lines.append(["difference from numpy", *(f"{row['difference_from_numpy']:.1e}" for row in rows)])
    console.table([f"{work}, ms", *(row["backend"] for row in rows)], lines)
    for row in rows:
        console.say(f"{row['backend']}: {row['device']}" + f", {row['threads']} threads" * (row["backend"] != "cuda"))
    for name, reason in absent.items():
        console.say(f"{name}: not timed: {reason}")

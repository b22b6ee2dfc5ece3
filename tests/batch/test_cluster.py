"""A real Dask scheduler and workers, all on loopback."""

import contextlib
import json
import os
import socket
import subprocess
import sys

import distributed
import psutil
import pytest

from pesims_gpu.batch import cluster
from tests.batch.night import PATIENCE_S, acquire, batch_process, images, process, rows, statuses, wait_for
from tests.support import COMMAND, FLAGS, pesims

pytestmark = pytest.mark.long

DASK = [sys.executable, "-m", "dask"]
PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


#: A scheduler on a machine that does not have this package.
BARE_DASK = [sys.executable, "-c", "import sys; sys.modules['pesims_gpu'] = None; import dask.cli; dask.cli.run_cli()"]


@contextlib.contextmanager
def running_cluster(folder, count, *worker_flags):
    """The scheduler's address and process, and the workers' processes."""
    with contextlib.ExitStack() as running:
        note = folder / "scheduler.json"
        scheduler = running.enter_context(
            process(*BARE_DASK, "scheduler", *PRIVATE, "--port", 0, "--scheduler-file", note)
        )
        wait_for(lambda: note.exists() and note.read_text().endswith("}"))
        address = json.loads(note.read_text())["address"]
        worker = [*DASK, "worker", address, *PRIVATE, "--nthreads", 1, "--local-directory", folder, *worker_flags]
        workers = [running.enter_context(process(*worker)) for _ in range(count)]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(count, PATIENCE_S)
        yield address, scheduler, workers


@pytest.fixture
def dask_cluster(tmp_path):
    with running_cluster(tmp_path, 2, "--no-nanny") as (address, _, workers):
        yield address, workers


def is_reconstructing(address, pid):
    with distributed.Client(address, set_as_default=False) as client:
        pids = client.run(os.getpid)
        return any(
            pids[worker] == pid and any("continue" in key for key in keys)
            for worker, keys in client.processing().items()
        )


@pytest.mark.parametrize("kill_a_worker", [pytest.param(False, marks=pytest.mark.exhaustive), True])
def test_a_cluster_gives_the_images_of_a_local_run(dask_cluster, tmp_path, kill_a_worker):
    (address, workers), inputs = dask_cluster, tmp_path / "in"
    acquire(inputs / "long.tif", planes=60, side=96)
    acquire(inputs / "short.tif", 1)
    (inputs / "worthless.tif").write_text("not a TIFF")
    pesims("batch", inputs, "-o", tmp_path / "local", optics=True, check=False)
    with batch_process(inputs, "-o", tmp_path / "out", "--scheduler", address) as running:
        for worker in workers:  # the one long series reaches both
            wait_for(lambda worker=worker: is_reconstructing(address, worker.pid))
        if kill_a_worker:
            workers[1].kill()
        assert running.wait(PATIENCE_S) == 1
    assert statuses(tmp_path / "out") == ["done", "done", "failed"]
    assert images(tmp_path / "out") == images(tmp_path / "local")


def test_a_lost_scheduler_is_one_line_and_exit_code_2(tmp_path):
    source = acquire(tmp_path / "long.tif", planes=60, side=96)
    with running_cluster(tmp_path, 1, "--no-nanny") as (address, scheduler, (worker,)):
        command = [
            *COMMAND,
            "batch",
            *FLAGS,
            source,
            "-o",
            tmp_path / "out",
            "--scheduler",
            address,
            "--iterations",
            400,
        ]
        with subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True) as running:
            wait_for(lambda: is_reconstructing(address, worker.pid))
            scheduler.kill()
            said = running.communicate(timeout=PATIENCE_S)[1]
    assert (running.returncode, "Traceback" in said, "scheduler was lost" in said) == (2, False, True), said
    assert statuses(tmp_path / "out") == ["pending"]


DIES_OF_POISON = """
import os
from pesims_gpu.batch import outcome, worker
worker.begin = lambda item, scratch: os._exit(1) if "poison" in item.source.name else outcome.begin(item, scratch)
"""


def test_a_worker_plans_within_its_memory_and_its_death_fails_only_the_input_at_fault(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    (tmp_path / "poison.py").write_text(DIES_OF_POISON)
    inputs = [acquire(tmp_path / "in" / f"{name}.tif") for name in ("a", "poison", "z")]
    with running_cluster(tmp_path, 1, "--memory-limit", "900MB", "--preload", tmp_path / "poison.py") as (address, *_):
        run = pesims("batch", *inputs, "-o", tmp_path / "out", "--scheduler", address, optics=True, check=False)
        with distributed.Client(address, set_as_default=False) as client:
            client.shutdown()
    assert (run.code, statuses(tmp_path / "out")) == (1, ["done", "failed", "done"])
    assert 2e8 < rows(tmp_path / "out")[0]["settings"]["memory_limit"] < 0.8 * 9e8


def test_each_gpu_gets_a_worker_and_nothing_listens_beyond_loopback(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6")
    with contextlib.closing(cluster.DaskRunner(devices=[0, 2])) as runner:
        assert sorted(runner.client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["4", "6"]
        ours = [psutil.Process(), *map(psutil.Process, runner.client.run(os.getpid).values())]
        assert {c.laddr.ip for each in ours for c in each.net_connections() if c.status == "LISTEN"} == {"127.0.0.1"}


def test_a_scheduler_that_does_not_answer_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 1)
    with socket.socket() as ours:  # bound, so that nothing else can be there, but not listening
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        run = pesims("batch", acquire(tmp_path / "a.tif"), "-o", tmp_path / "out", "--scheduler", address, check=False)
    assert run.code == 2
    assert "no Dask scheduler answers" in run.err

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu import Optics
from pesims_gpu.planning import host
from pesims_gpu.planning.grids import Grids, Reassignment
from pesims_gpu.planning.tiles import LONGEST_TILE, SHORTEST_TILE, Canvas
from pesims_gpu.settings import size_in_bytes


@given(
    size=st.integers(8, 5000),
    pixel=st.floats(15, 400),
    longest=st.floats(SHORTEST_TILE, LONGEST_TILE),
    periodic=st.booleans(),
)
def test_the_tiles_shares_sum_to_one_and_avoid_their_fades(size, pixel, longest, periodic):
    canvas = Canvas.of((size, 8), Optics(1, 500, pixel), periodic)
    spans, total = canvas.axes[0].spans(longest, canvas.unit), np.zeros(canvas.output_shape[0])
    for span in spans:
        np.add.at(total, span.indices(canvas.upsampling), span.share(canvas.upsampling))
        assert (span.fade()[span.share() > 0] > 0.999).all()
    np.testing.assert_allclose(total, 1)
    assert len({span.length for span in spans}) == 1
    assert canvas.axes[0].sources()[canvas.field(1)[0]].tolist() == list(range(size))


@given(size=st.integers(8, 1500), pixel=st.floats(15, 400), excitation=st.floats(350, 1000))
def test_grids_hold_their_bands_and_the_window_is_symmetric(size, pixel, excitation):
    optics = Optics(1, 500, pixel, excitation_nm=excitation)
    grids = Grids.of((size, size + 1), optics)
    assert 2 * grids.cutoff * size < grids.work[0]
    assert grids.fine[0] > 1.85 * (optics.detection_cutoff + optics.illumination_cutoff) * size
    shifts = Reassignment.of(grids, optics)
    assert shifts.weights.sum() == pytest.approx(1)
    assert shifts.weights @ shifts.offsets == pytest.approx([0, 0], abs=1e-12)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "900",
                "job/memory.current": "500",
                "job/memory.stat": "inactive_file 100",
                "job/step/memory.max": "max",
                "job/cpu.max": "50000 100000",
            },
        ),
        (
            "4:memory:/gone\n3:cpu,cpuacct:/",
            {
                "memory/memory.limit_in_bytes": "900",
                "memory/memory.usage_in_bytes": "400",
                "cpu,cpuacct/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_limits_count(tmp_path, monkeypatch, groups, files):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(host, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(host, "OWN_CGROUPS", tmp_path / "own")
    assert (host.free_memory(), host.usable_cores()) == (500, 1)


@pytest.mark.parametrize(("text", "size"), [("2GB", 2e9), (" 1.5 GiB", 1.5 * 2**30), ("500m", 5e8), ("1024", 1024)])
def test_sizes_are_read_as_people_write_them(text, size):
    assert size_in_bytes("limit", text) == size

import threading
import time

import numpy as np
import pytest

from pesims_gpu.backends.team import Team


@pytest.fixture(params=[1, 2, 5])
def team(request):
    yield (made := Team(request.param))
    made.close()


@pytest.fixture(params=[0, 1000], ids=["a few ahead", "all at once"])
def share(request, team):
    return lambda function, items: list(team.map(function, items, request.param))


def test_outcomes_come_in_order_and_every_item_is_done_once(share):
    done, delays = [], np.random.default_rng(0).random(60) / 1000

    def work(index):
        time.sleep(delays[index])
        done.append(index)
        return -index

    assert share(work, range(60)) == [-index for index in range(60)]
    assert sorted(done) == list(range(60))


def test_as_many_threads_work_at_once_as_were_asked_for_and_the_caller_is_one(team, share):
    size = team.free
    meeting = threading.Barrier(size, timeout=20)
    threads = set(share(lambda _: (meeting.wait(), threading.current_thread())[1], range(size)))
    assert len(threads) == size
    assert threading.current_thread() in threads


def test_work_within_a_task_stays_on_its_thread(team, share):
    def stays(_):
        return set(team.map(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}

    assert all(share(stays, range(12)))


@pytest.mark.parametrize("failing", [0, 1, 7])
def test_an_error_reaches_the_caller_and_leaves_no_task_running(team, share, failing):
    started, running, size = [], set(), team.free

    def work(index):
        started.append(index)
        if index == failing:
            raise MemoryError
        running.add(index)
        time.sleep(0.005)
        running.remove(index)

    with pytest.raises(MemoryError):
        share(work, range(1000))
    assert not running
    assert len(started) < 500
    assert team.free == size


def test_helpers_handle_floating_point_errors_as_the_caller_does(share):
    with np.errstate(divide="raise"):
        assert set(share(lambda _: (time.sleep(0.001), np.geterr()["divide"])[1], range(20))) == {"raise"}


def test_only_a_few_items_are_drawn_ahead(team):
    items = iter(range(1000))
    assert next(team.map(abs, items)) == 0
    assert next(items) <= 2 * team.free + 1

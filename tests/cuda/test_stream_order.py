"""The uploader under streams that run late and in any order that their events allow, as a real card's may."""

import collections
import random
import types

import numpy as np
import pytest

from pesims_gpu.backends.cuda import uploads

FRAMES = np.arange(23 * 6, dtype=np.uint16).reshape(23, 2, 3)


class Lazy:
    """A device that does its queued work only when the host waits for it, or by chance."""

    def __init__(self, seed, ignored=None):
        self.random, self.streams, self.ignored = random.Random(seed), [], ignored
        self.compute = Stream(self, "compute")
        self.cuda = types.SimpleNamespace(
            Stream=lambda **_: Stream(self, "copy"), get_current_stream=lambda: self.compute
        )

    def step(self):
        ready = [each for each in self.streams if each.queue and each.queue[0][0]()]
        if ready:
            self.random.choice(ready).queue.popleft()[1]()
        return bool(ready)

    def empty(self, shape, dtype):
        """The pool may give memory that queued work still writes to."""
        array = np.zeros(shape, dtype).view(DeviceArray)
        self.compute.put(lambda: array.fill(9999))
        return array


class DeviceArray(np.ndarray):
    def set(self, host, stream):
        stream.put(lambda: np.copyto(self, host))


class Event:
    def __init__(self, device):
        self.device, self.done = device, False

    def synchronize(self):
        while not self.done and self.device.ignored != "host":
            assert self.device.step(), "deadlock"


class Stream:
    def __init__(self, device, name):
        self.device, self.name, self.queue = device, name, collections.deque()
        device.streams.append(self)

    def put(self, action, ready=lambda: True):
        self.queue.append((ready, action))
        while self.device.random.random() < 0.3:
            self.device.step()

    def record(self):
        event = Event(self.device)
        self.put(lambda: setattr(event, "done", True))
        return event

    def wait_event(self, event):
        self.put(lambda: None, lambda: event.done or self.device.ignored == self.name)

    def synchronize(self):
        self.record().synchronize()


def seen_by_the_kernels(device, resident):
    uploader, seen = uploads.Uploader(device, np.empty), []
    if resident:
        whole = device.empty(FRAMES.shape, FRAMES.dtype)
        for first in range(0, len(FRAMES), 6):
            uploader.fill(FRAMES, first, block := whole[first : first + 6])
            device.compute.put(lambda block=block: seen.append(np.array(block)))
    else:
        for _, block in uploader.blocks(FRAMES, 0, len(FRAMES), 5):
            device.compute.put(lambda block=block: seen.append(np.array(block)))
    while device.step():
        pass
    return np.concatenate(seen)


@pytest.mark.parametrize("resident", [False, True])
@pytest.mark.parametrize("ignored", [None, "host", "copy", "compute"])
def test_every_order_gives_the_right_frames_and_every_wait_is_needed(monkeypatch, resident, ignored):
    monkeypatch.setattr(uploads, "PINNED_BYTES", 2 * FRAMES[0].nbytes)
    right = [np.array_equal(seen_by_the_kernels(Lazy(seed, ignored), resident), FRAMES) for seed in range(200)]
    assert all(right) == (ignored is None)

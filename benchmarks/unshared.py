"""Prints the share of a reconstruction's processor time that cores cannot share. It needs `unlocked.c` preloaded.

Only what a task of the team does without Python's lock is shared. All else holds the lock, or runs on one thread.
"""

import ctypes
import json
import statistics
import sys
import time

import numpy as np

import pesims_gpu
from pesims_gpu.backends import team

unlocked = ctypes.PyDLL(None).unlocked_seconds
unlocked.restype = ctypes.c_double
do_one, shared = team._Round._do_one, []


def counted(self):
    before = unlocked()
    done = do_one(self)
    shared.append(unlocked() - before)
    return done


def measure(frames, optics):
    shared.clear()
    start = time.process_time()
    pesims_gpu.reconstruct(frames, optics, offset=100, backend="cpu")
    return 1 - sum(shared) / (time.process_time() - start)


if __name__ == "__main__":
    team._Round._do_one = counted
    stack = np.load(sys.argv[1]), pesims_gpu.Optics(*map(float, sys.argv[2:]))
    print(json.dumps(statistics.median(measure(*stack) for _ in range(5))))

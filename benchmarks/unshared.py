"""Prints the shares of a reconstruction's processor time that cores cannot divide. It needs `unlocked.c` preloaded.

Only what a task of the team does without Python's lock is divided. All else holds the lock, or runs on one thread.
"""

import ctypes
import json
import sys
import threading
import time

import numpy as np

import pesims_gpu
from pesims_gpu.backends import team

unlocked = ctypes.PyDLL(None).unlocked_seconds
unlocked.restype = ctypes.c_double
do_one, tasks = team._Round._do_one, []


def counted(self):
    start, before = time.thread_time(), unlocked()
    done = do_one(self)
    tasks.append((unlocked() - before, time.thread_time() - start, threading.get_ident()))
    return done


def measure(frames, optics):
    tasks.clear()
    start, before = time.process_time(), unlocked()
    pesims_gpu.reconstruct(frames, optics, offset=100, backend="cpu", threads=2)
    total, caller = time.process_time() - start, unlocked() - before
    divided, in_tasks = np.sum([task[:2] for task in tasks], 0)
    helpers = sum(seconds for seconds, _, thread in tasks if thread != threading.get_ident())
    return 1 - np.array([caller + helpers, in_tasks, divided]) / total


if __name__ == "__main__":
    team._Round._do_one = counted
    stack = np.load(sys.argv[1]), pesims_gpu.Optics(*map(float, sys.argv[2:]))
    medians = np.median([measure(*stack) for _ in range(6)][1:], 0).tolist()
    print(json.dumps(dict(zip(("under_the_lock", "on_one_thread", "either"), medians, strict=True))))

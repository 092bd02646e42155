"""What the speed benchmarks share."""

import os
import statistics
import time


def use_one_core():
    """Call this before NumPy or a backend is imported: they size their thread pools then."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def medians(calls, rounds=7):
    """Each call's median seconds. They take turns, so that a slow spell hits all alike."""
    times = {name: [] for name in calls}
    for _ in range(1 + rounds):
        for name, call in calls.items():
            began = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}

"""Time and memory for one window of up to 400,000 samples, the paper's limit (10 minutes)."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks._report import Report, complex_noise
from benchmarks._signals import compile_pade
from poletrack import pade

SLOW = True
COUNTS = (6_250, 25_000, 100_000, 400_000)


def solve(count: int) -> tuple[float, float, float]:
    """Processor seconds, the whole process's peak memory in MB, and the backward error."""
    compile_pade()
    samples = complex_noise(count)
    start = time.process_time()
    error = pade.approximant(samples).backward_error
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, error


def run(report: Report) -> None:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        pool.submit(compile_pade).result()  # The compiler's memory is not the solver's.
        seconds, megabytes, errors = np.transpose(list(pool.map(solve, COUNTS)))
    report.table(
        ("samples", "seconds", "peak MB", "backward error"),
        zip(COUNTS, seconds, megabytes, errors, strict=True),
    )
    report.at_most("peak MB", megabytes[-1], 500)
    report.at_most("backward error", errors[-1], 3e-17 * (COUNTS[-1] / 2) ** 1.5)
    report.at_most("power of n in time", np.polyfit(np.log(COUNTS), np.log(seconds), 1)[0], 2.2)

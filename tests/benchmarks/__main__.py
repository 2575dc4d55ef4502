"""Print the tables of docs/performance.md. Run `python -m tests.benchmarks` from the top folder."""

import sys
import time
import tracemalloc
from functools import partial
from multiprocessing import get_context

import psutil

from . import cases

# The work, its case, and the largest ratio of our time to the other side's that meets the target.
TARGETS = [
    ("Constant, d = 5, 100,000 steps", partial(cases.constant, 5, 100_000), 1 / 25),
    ("Constant, d = 50, 20,000 steps", partial(cases.constant, 50, 20_000), 1 / 8),
    ("Constant, d = 300, 4,000 steps", partial(cases.constant, 300, 4000), 1 / 2),
    ("Time-varying arm, 20,000 steps", cases.varying_arm, 1 / 2),
    ("Arm from nothing, 1,000 steps", cases.arm_from_nothing, 2),
    ("Reduce and regularize, d = 500", cases.dense_reduction, 10),
    ("Membrane, 300 × 300, 200 steps", cases.membrane, 1.5),
]
GROWTH = [
    ("Constant, d = 5: 100,000 to 1,000,000 steps", lambda k: cases.constant(5, 100_000 * k)[0]),
    ("Time-varying arm: 20,000 to 200,000 steps", lambda k: cases.varying_arm(20_000 * k)[0]),
    ("Chain of 10,000: 200 to 2,000 steps", lambda k: cases.chain(10_000, 200 * k)),
    ("Chain, 200 steps: 10,000 to 100,000 masses", lambda k: cases.chain(10_000 * k, 200)),
]
SAME_ANSWER = 1e-8


def best_times(*functions):
    """The least time of each over alternating runs: at least three, and for three seconds."""
    times, begin = [[] for _ in functions], time.perf_counter()
    while len(times[0]) < 3 or time.perf_counter() - begin < 3:
        for function, own in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            own.append(time.perf_counter() - start)
    return [min(own) for own in times]


def traced_peak(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def resident_peak(target):
    """Of a fresh process, so that it counts the interpreter and what SuperLU allocates."""
    process = get_context("spawn").Process(target=target)
    process.start()
    watched, peak = psutil.Process(process.pid), 0
    while process.is_alive():
        peak = max(peak, watched.memory_info().rss)
        time.sleep(0.002)
    if process.exitcode:
        raise RuntimeError("The measured process failed.")
    return peak


def in_words(ratio):
    return f"{1 / ratio:.1f} times faster" if ratio < 1 else f"{ratio:.2f} times its time"


def main():
    print("| Work | Ours | Beside | Ratio | Target | Difference |\n|---|---|---|---|---|---|")
    agree = True
    for work, case, target in TARGETS:
        ours, other, compare = case()
        gap = compare(ours(), other())
        agree &= gap <= SAME_ANSWER
        mine, theirs = best_times(ours, other)
        verdict = in_words(target) + ("" if mine / theirs <= target else " (missed)")
        cells = (work, f"{mine * 1e3:.1f} ms", f"{theirs * 1e3:.1f} ms", in_words(mine / theirs))
        print("|", " | ".join((*cells, verdict, f"{gap:.0e}")), "|", flush=True)
    print(
        f"\nThe membrane's process peaks at {resident_peak(cases.run_membrane) / 2**30:.2f} GiB.\n"
    )
    print("| Ten times the work | Time | Memory |\n|---|---|---|")
    for work, case in GROWTH:
        small, large = case(1), case(10)
        short, long = best_times(small, large)
        memory = traced_peak(large) / traced_peak(small)
        print(f"| {work} | × {long / short:.1f} | × {memory:.1f} |", flush=True)
    return 0 if agree else "The two sides disagree: see the last column."


if __name__ == "__main__":
    sys.exit(main())

"""A scenario in `processes` mode beside `mesa`: time, memory in all, and the gap in prices.

    python benchmarks/processes.py SCENARIO [--processes N]

Memory is the peak of the proportional set size, summed over this process and all below it, so a
shared page counts once. The market stands still while it is sampled, and that time is left out.
"""

import argparse
import time
from contextlib import suppress

import psutil

import gridbazaar

_SAMPLE_EVERY = 50


def timed(scenario, mode, **options):
    start = time.perf_counter()
    result = gridbazaar.run(scenario, mode, **options).require_converged()
    return result, time.perf_counter() - start


def family_memory():
    family, total = [psutil.Process(), *psutil.Process().children(recursive=True)], 0
    for process in family:
        with suppress(psutil.NoSuchProcess):
            total += process.memory_full_info().pss
    return total, len(family)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    scenario, samples, pauses = gridbazaar.load_scenario(options.scenario), [], []

    def sample(played):
        if played.round % _SAMPLE_EVERY == 1 or played.phase == "balance":
            start = time.perf_counter()
            samples.append(family_memory())
            pauses.append(time.perf_counter() - start)

    apart, seconds = timed(scenario, "processes", processes=options.processes, on_round=sample)
    seconds -= sum(pauses)
    together, in_process = timed(scenario, "mesa")
    memory, count = max(samples)
    gap = (apart.prices["price"] - together.prices["price"]).abs().max()
    print(f"{count} processes, {memory / 1e9:.2f} GB in all, {len(apart.rounds)} rounds")
    print(
        f"{seconds:.1f} s, against {in_process:.1f} s in mesa; prices differ by {gap:.1e} at most"
    )


if __name__ == "__main__":
    main()

"""Time the programs study on the bundled microgrids: 7 cases of 8 scenarios, on two workers.

python benchmarks/programs.py [11-bus] [14-bus] [--out DIR]
"""

import argparse
import os
import time
from pathlib import Path

import gridbazaar
from gridbazaar.common.workers import LocalPool
from gridbazaar.studies.papers import imani
from gridbazaar.studies.programs.comparison import compare

WORKERS = 2
TARGET_SECONDS = {"11-bus": 60, "14-bus": 600}


def measure(case, out):
    """Whether the study cleared within its target. The workers' start-up counts."""
    start, cpu_before = time.perf_counter(), sum(os.times()[:4])
    with LocalPool(WORKERS) as pool:
        found = compare(gridbazaar.load_scenario(imani.PUBLISHED[case].scenario), executor=pool)
    study = imani.study({case: found})
    wall, cpu = time.perf_counter() - start, sum(os.times()[:4]) - cpu_before
    print(
        f"{case}: {len(found.runs)} runs in {wall:.1f} s (target {TARGET_SECONDS[case]} s); "
        f"{cpu:.1f} s of CPU, or {cpu / WORKERS:.1f} s a core\n  {study.lead}",
        flush=True,
    )
    if out:
        study.save(out / case)
    return found.failures.empty and wall < TARGET_SECONDS[case]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help="11-bus, 14-bus or by default both")
    parser.add_argument("--out", type=Path, help="keep each case's report here")
    arguments = parser.parse_args()
    for case in set(arguments.cases) - TARGET_SECONDS.keys():
        parser.error(f"there is no case {case}")
    met = [measure(case, arguments.out) for case in arguments.cases or TARGET_SECONDS]
    raise SystemExit(not all(met))


if __name__ == "__main__":
    main()

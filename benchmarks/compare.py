"""Time the market beside a central solver and an earlier release, and print a Markdown table.

    python benchmarks/compare.py [--measured FOLDER] [--released SRC] [--only ROW...] [--runs N]

Times are wall-clock medians, so the machine should be quiet. The cheap rows come first, and each
is printed as soon as it is measured.
"""

import argparse
import json
import os
import platform
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import NamedTuple

from cases import HERE, Cases
from measure import measured
from sizes import EXACT, excess

import gridbazaar

ROWS = (
    *("street", "rounds", "plain", "appliances", "fortnight", "year"),
    *("processes", "operator", "equipped", "large"),
)


class Timing(NamedTuple):
    """Medians over the runs of one command. The release's clearing is not timed apart."""

    command: float
    clearing: float | None
    megabytes: float
    summary: dict
    of_processes: tuple[float, float, float] | None
    """The clearing once they run, and the operator's processor seconds and bytes in a round."""


class Bench:
    """Each row yields the work, our figure, what it is set beside, their ratio and the target."""

    def __init__(self, options, folder):
        self.options, self.homes, self.out = options, options.homes, folder / "results"
        self.cases = Cases(options.measured, folder)

    def street(self):
        yield self._beside_release("`gridbazaar run street`", "street", "")

    def rounds(self):
        homes = min(self.homes, 161)
        counts = [gridbazaar.run(day).summary["rounds"] for day in self.cases.days(homes)]
        found = f"{median(counts)} ({min(counts)} to {max(counts)})"
        yield f"Rounds from cold, over 7 convex days of {homes} homes", found, "", "", ""

    def plain(self):
        scenario = self.cases.plain(self.homes)
        ours, seconds, cost = self._beside_clarabel(scenario)
        theirs = f"Clarabel {seconds:.2f} s"
        found = f"{ours.clearing:.2f} s, {_quality(ours, cost)}"
        yield f"{self.homes:,} homes, clearing", found, theirs, seconds / ours.clearing, "15"
        yield "The same, the whole command", _spent(ours), theirs, seconds / ours.command, "4"

    def processes(self):
        homes = self.options.shared
        scenario = self.cases.plain(homes)
        two, one = self._in_turns((scenario, 2, 1), (scenario, 1, 1))
        work = f"{homes:,} homes in two processes of one thread each, clearing"
        for what, ours, theirs, target in (
            (work, two.of_processes[0], one.of_processes[0], "1.5"),
            ("The same, with starting the processes", two.clearing, one.clearing, ""),
        ):
            yield what, f"{ours:.2f} s", f"one such process {theirs:.2f} s", theirs / ours, target

    def operator(self):
        sizes = self.homes, self.options.shared, self.options.large
        timings = self._in_turns(*((self.cases.plain(homes), 2, None) for homes in sizes))
        *fewer, many = (timing.of_processes[1:] for timing in timings)
        for at, (what, unit, factor) in enumerate([("time", "ms", 1e3), ("traffic", "kB", 1e-3)]):
            yield (
                f"The operator's {what} in a round, with {sizes[2]:,} homes on two hosts",
                f"{factor * many[at]:.2f} {unit}",
                "; ".join(
                    f"{factor * f[at]:.2f} with {n:,}" for f, n in zip(fewer, sizes, strict=False)
                ),
                many[at] / fewer[0][at],
                "flat",
            )

    def appliances(self):
        work = f"{self.homes:,} homes with appliances, the whole command"
        yield self._beside_release(work, self.cases.appliances(self.homes), "2")

    def fortnight(self):
        homes, days = min(self.homes, 20), min(self.options.days, 14)
        work = f"{days} days of {homes} homes with cars, heat pumps, fees, a peak charge and a key"
        yield self._beside_release(work, self.cases.fortnight(homes, days), "10")

    def year(self):
        homes, days = min(self.homes, 100), self.options.days
        work = f"{days} days of {homes} homes, the whole command"
        yield self._beside_release(work, self.cases.year(homes, days), "3")

    def equipped(self):
        scenario = self.cases.equipped(self.homes)
        ours, seconds, cost = self._beside_clarabel(scenario)
        work = f"{self.homes:,} homes with PV, battery, car, heat pump and tank, clearing"
        found = f"{ours.clearing:.2f} s, {_quality(ours, cost)}"
        yield work, found, f"Clarabel {seconds:.2f} s", seconds / ours.clearing, ""

    def large(self):
        work = f"{self.options.large:,} homes, the whole command"
        yield self._beside_release(work, self.cases.plain(self.options.large), "4, in 1,500 MB")

    def warm_up(self):
        """Compile the solvers and the byte code, which a user does only once."""
        self._run("street", "-m", "gridbazaar")
        if self.options.released:
            self._run("street", "-m", "gridbazaar", source=self.options.released)

    def _beside_release(self, work, scenario, target):
        """The two take turns, so that a change in the machine's speed falls on both."""
        sources = [None, self.options.released] if self.options.released else [None]
        runs = [
            [self._run(scenario, "-m", "gridbazaar", source=source) for source in sources]
            for _ in range(self.options.runs)
        ]
        ours, *released = map(_medians, zip(*runs, strict=True))
        if not released:
            return work, _spent(ours), "needs --released", "", target
        [theirs] = released
        found, beside = (
            f"{_spent(t)}, cost {t.summary['total_cost']:,.2f}" for t in (ours, theirs)
        )
        return work, found, f"released {beside}", theirs.command / ours.command, target

    def _beside_clarabel(self, scenario):
        """Our timing, and its own time and the optimum. These two take turns as well."""
        runs, solves = [], []
        for _ in range(self.options.runs):
            runs.append(self._run(scenario, HERE / "with_market.py"))
            solves += measured(sys.executable, HERE / "with_clarabel.py", scenario, EXACT).answer
        return _medians(runs), median(solve["seconds"] for solve in solves), solves[0]["cost"]

    def _in_turns(self, *settings):
        """Each is a scenario, its hosts and their threads. They take turns, as with the release."""

        def once(scenario, hosts, threads):
            flags = "--mode", "processes", "--processes", hosts
            return self._run(scenario, HERE / "with_market.py", flags=flags, threads=threads)

        runs = [[once(*setting) for setting in settings] for _ in range(self.options.runs)]
        return [*map(_medians, zip(*runs, strict=True))]

    def _run(self, scenario, *program, flags=(), source=None, threads=None):
        shutil.rmtree(self.out, ignore_errors=True)
        command = sys.executable, *program, "run", scenario, "--out", self.out, *flags
        # With a host on every core, watching the memory would take time from one of them.
        run = measured(*command, watch=not flags, PYTHONPATH=source, NUMBA_NUM_THREADS=threads)
        timed = {} if "-m" in program else run.answer
        summary = json.loads((self.out / "summary.json").read_text())
        apart = (timed["started"], *timed["a_round"]) if "started" in timed else None
        return Timing(run.seconds, timed.get("seconds"), run.megabytes, summary, apart)


def _medians(runs):
    commands, clearings, sizes, summaries, rounds = zip(*runs, strict=True)
    clearing = None if None in clearings else median(clearings)
    apart = None if None in rounds else tuple(map(median, zip(*rounds, strict=True)))
    return Timing(median(commands), clearing, median(sizes), summaries[0], apart)


def _spent(timing):
    return f"{timing.command:.2f} s, {timing.megabytes:,.0f} MB"


def _quality(timing, optimum):
    over = excess(timing.summary["total_cost"], optimum)
    return f"{timing.summary['rounds']} rounds, {over} over the optimum"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--measured", type=Path, metavar="FOLDER", help="holds the Ausgrid scenarios/ and data/")
    add("--released", type=Path, metavar="SRC", help="the src folder of an earlier release")
    add("--only", nargs="+", choices=ROWS, default=ROWS, help="these rows, in this order")
    add("--runs", type=int, default=3, help="how many runs each median is taken over")
    add("--homes", type=int, default=3000)
    add("--shared", type=int, default=30_000, help="the homes of the row 'processes'")
    add("--large", type=int, default=100_000, help="the homes of the rows 'operator' and 'large'")
    add("--days", type=int, default=365, help="the days of the row 'year'")
    options = parser.parse_args()
    if options.released and not (options.released / "gridbazaar").is_dir():
        parser.error(f"{options.released} does not hold the package gridbazaar")
    options.measured = options.measured and options.measured.resolve()
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(f"{'Measured' if options.measured else 'Generated'} homes, {options.runs} run(s) each\n")
    print("| Work | Now | Beside | Ratio | Target |\n|---|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(options, Path(folder))
        bench.warm_up()
        for row in options.only:
            for cells in getattr(bench, row)():
                texts = (f"{cell:.2f}" if isinstance(cell, float) else cell for cell in cells)
                print(f"| {' | '.join(texts)} |", flush=True)


if __name__ == "__main__":
    main()

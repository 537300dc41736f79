"""Kill and restart a deployment's processes at seeded moments, and check every run.

    python benchmarks/soak.py [--runs 50] [--seed 0]

A run has three days, a broker, an operator and three agent processes. One to three of them get a
SIGKILL, each in a round drawn from the seed, and are restarted by the same command.
"""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from broker.harness import Site, small_market, wait_until
from support import battery, home, load

AGENTS = {"utility": ("utility", "flat"), "villa": ("villa", "store"), "pacer": ("pacer",)}
VICTIMS = ("broker", "operator", *AGENTS)
TOLERANCE = 1e-3


def market(mechanism):
    store = {"name": "store", "kind": "storage", "markup": 1.1, "devices": [battery(20, 2, 4)]}
    # It slows the rounds, so that a kill lands near the round that was drawn.
    pacer = home("pacer", load(1), strategy="plug:Slow", options={"seconds": 0.02})
    return small_market(store, pacer, days=3, mechanism=mechanism, deadline=30)


def disturbed_run(site, rounds, draw):
    """Returns who was killed."""
    site.start_broker()
    for names in (("operator",), *AGENTS.values()):
        site.start_agents(*names)
    killed = []
    for moment in sorted(draw.sample(range(1, rounds + 1), draw.randint(1, 3))):
        victim, downtime = draw.choice(VICTIMS), draw.uniform(0, 1.5)
        operator = site.processes["operator"]
        wait_until(
            lambda o=operator, m=moment: f"round {m} (" in site.log("operator") or not o.is_alive()
        )
        if "day 2 is settled" in site.log("operator"):
            break
        site.kill(victim)
        time.sleep(downtime)
        site.restart(victim)
        killed.append(victim)
    site.finish("operator", *AGENTS)
    site.check_accounts()
    return killed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    expected, kills, gaps, failures = {}, Counter(), [0.0], 0
    for seed in range(options.seed, options.seed + options.runs):
        mechanism = ("welfare", "mem-doa")[seed % 2]
        with (
            tempfile.TemporaryDirectory() as folder,
            closing(Site(Path(folder), market(mechanism))) as site,
        ):
            calm = expected[mechanism] = expected.get(mechanism) or site.undisturbed()
            try:
                killed = disturbed_run(site, len(calm.rounds), random.Random(seed))
                gaps.append(abs(site.cost() / calm.total_cost - 1))
                assert gaps[-1] <= TOLERANCE, f"the cost is off by {gaps[-1]:.2%}"
            except AssertionError as error:
                failures += 1
                print(f"seed {seed}: FAILED: {error}", flush=True)
                continue
        kills.update(name if name not in AGENTS else "agent" for name in killed)
        print(f"seed {seed}: {mechanism}, killed {killed}, cost off by {gaps[-1]:.1e}", flush=True)
    print(f"{options.runs} runs, {failures} hung or failed; kills {dict(kills)}")
    print(f"largest difference in cost: {max(gaps):.1e} of the undisturbed cost")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())

"""How near the market comes to a community's least cost, on random mixes of everything it has.

    python benchmarks/mixes.py [--cases 200] [--first-seed 10000] [--workers 2] [--cache DIR]
    python benchmarks/mixes.py --show SEED

Seeds are drawn until that many cases are feasible. The reference shares no code with the market,
knows the whole run in advance, and prices the market's schedules too. A case has cleared if the run
converged, met every need and broke no rule. Medians and the like are of the cases that cleared.

The excess is the market's cost less the reference's best known cost. It is a share of the size of
that cost, or of a quarter of the value of the energy consumed at the grid's `buy` if that is more,
so that a cost near zero does not blow it up.

The cache is keyed by the scenario alone, so empty it after changing the reference.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import re
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml
from mixes_cases import draw, features
from mixes_reference import least_cost, priced

import gridbazaar

SLACK = 3e-4
"""The share by which costs may differ through tolerances and a network's losses."""
WARNING = re.compile(r"\bgap\b|\bno (lower )?bound\b", re.IGNORECASE)


class Trial(NamedTuple):
    seed: int
    features: set[str]
    failure: str
    rounds: int = 0
    seconds: float = 0
    excess: float = np.inf
    unproven: float = 0
    """The best known cost less the reference's bound. It and the next two are scaled as above."""
    bound_excess: float = -np.inf
    misstated: float | None = None
    """How far `community_cost` is from the priced cost, if it is given and nothing is congested."""
    warned: bool = False


def reference(scenario, cache):
    """The best known cost, its bound and its schedules, or None if the case is infeasible."""
    digest = hashlib.sha256(json.dumps(scenario, sort_keys=True).encode()).hexdigest()
    path = cache and cache / f"{digest[:20]}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    if answer := least_cost(scenario):
        rows = [
            (slot, *names, power)
            for names, powers in answer.powers.items()
            for slot, power in enumerate(powers.tolist())
        ]
        answer = {"cost": answer.cost, "bound": answer.bound, "schedules": rows}
    if path:
        cache.mkdir(parents=True, exist_ok=True)
        partly = path.with_suffix(f".{os.getpid()}")
        partly.write_text(json.dumps(answer))
        partly.replace(path)
    return answer


def schedules_of(best):
    return pd.DataFrame(best["schedules"], columns=["slot", "agent", "device", "power"])


def judged(seed, scenario, best, result):
    summary, case = result.summary, partial(Trial, seed, features(scenario))
    if not result.converged:
        return case(f"{result.status}: {summary['reason']}", summary["rounds"])
    market = priced(scenario, result.schedules)
    unmet = ["a need is unmet"] * len(result.tables.get("unmet", ()))
    scale = max(abs(best["cost"]), priced(scenario, schedules_of(best)).consumed / 4)
    bound, stated = summary["bound"], None if market.congested else summary.get("community_cost")
    return case(
        "; ".join(unmet[:1] + market.breaches[:3]),
        summary["rounds"],
        excess=(market.cost - best["cost"]) / scale,
        unproven=(best["cost"] - best["bound"]) / scale,
        bound_excess=-np.inf if bound is None else (bound - best["cost"]) / scale,
        misstated=None if stated is None else abs(stated - market.cost) / scale,
        warned=(summary["gap"] or 0) > 0.01 or any(map(WARNING.search, summary["warnings"])),
    )


def trial(seed, cache=None):
    """None if the case is infeasible."""
    scenario = draw(seed)
    if not (best := reference(scenario, cache)):
        return None
    began = time.process_time()
    try:
        result = gridbazaar.run(draw(seed))
    except Exception as error:  # One case that raises must not lose the rest of the survey.
        return Trial(seed, features(scenario), f"raised {error!r}")
    spent = time.process_time() - began
    return judged(seed, scenario, best, result)._replace(seconds=spent)


def survey(cases, first_seed, workers, cache):
    # New processes read these as they import their libraries.
    os.environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    trials, seeds = [], range(first_seed, first_seed)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        while len(trials) < cases:
            seeds = range(seeds.stop, seeds.stop + cases - len(trials))
            trials += filter(None, pool.map(partial(trial, cache=cache), seeds))
    return trials, seeds.stop - first_seed


def row(name, trials):
    cleared = [each for each in trials if not each.failure]
    excess = np.array([each.excess for each in cleared])
    spread = np.percentile(excess, [50, 95, 100]) if cleared else ()
    rounds = [each.rounds for each in trials]
    cells = [
        name,
        f"{len(cleared)} of {len(trials)}",
        (excess <= 0.01).sum(),
        *([f"{share:z.2%}" for share in spread] or [""] * 3),
        sum(each.excess > 0.01 and not each.warned for each in cleared),
        f"{np.median(rounds):.0f}, {max(rounds)}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def print_table(trials):
    print("| Cases | Cleared | Within 1% | Median | 95% | Worst | Over 1%, no warning | Rounds |")
    print("|---|" + "---:|" * 7)
    print(row("All", trials))
    for name in sorted(set().union(*(each.features for each in trials))):
        print(row(name, [each for each in trials if name in each.features]))


def print_checks(trials):
    cleared = [each for each in trials if not each.failure]
    checks = {
        "False bounds, above the best known cost": {t.seed: t.bound_excess for t in trials},
        "Cheaper than the best known cost": {t.seed: -t.excess for t in cleared},
        "Cheaper than the reference's bound": {t.seed: -t.excess - t.unproven for t in cleared},
    }
    for title, shares in checks.items():
        found = [f"{seed} ({share:.2%})" for seed, share in shares.items() if share > SLACK]
        print(f"{title}: {', '.join(found) or 'none'}.")
    if stated := [(each.misstated, each.seed) for each in cleared if each.misstated is not None]:
        worst, seed = max(stated)
        print(f"In {len(stated)} uncongested cases, community_cost is off by at most", end=" ")
        print(f"{worst:.3%} (seed {seed}).")
    if unproven := [each.unproven for each in cleared]:
        spread = ", ".join(f"{share:.2%}" for share in np.percentile(unproven, [50, 95, 100]))
        print(f"The best known cost above the reference's bound (median, 95%, worst): {spread}.")
    seconds = [each.seconds for each in trials]
    print(f"Processor seconds of a run: median {np.median(seconds):.1f}, most {max(seconds):.1f}.")


def line(trial):
    outcome = trial.failure or f"{trial.excess:.2%}, {'warned' if trial.warned else 'no warning'}"
    return f"{trial.seed}: {' '.join(outcome.split())} [{', '.join(sorted(trial.features))}]"


def show(seed, cache):
    scenario = draw(seed)
    print(yaml.safe_dump(scenario, sort_keys=False, default_flow_style=None, width=100))
    best, result = reference(scenario, cache), gridbazaar.run(draw(seed))
    if best:
        print(f"The reference costs {best['cost']:.4f}, with a bound of {best['bound']:.4f}.")
        print_schedules(schedules_of(best))
    else:
        print("The reference finds it infeasible.")
    print(f"The market: {result.status}", result.summary["reason"], sep="\n")
    print(*result.summary["warnings"], sep="\n")
    if result.converged:
        print(priced(scenario, result.schedules))
    if len(result.schedules):
        print_schedules(result.schedules)
    if best:
        print(line(judged(seed, scenario, best, result)))


def print_schedules(schedules):
    table = schedules.pivot(index="slot", columns=["agent", "device"], values="power")
    print(table.sort_index(axis=1).to_string(float_format="{:z.2f}".format), end="\n\n")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=10000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--cache", type=Path, help="a folder for the reference's answers")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one case in full")
    options = parser.parse_args()
    if options.show is not None:
        show(options.show, options.cache)
        return
    trials, drawn = survey(options.cases, options.first_seed, options.workers, options.cache)
    print_table(trials)
    print(f"\n{drawn - len(trials)} of {drawn} seeds were infeasible, and are left out.")
    print_checks(trials)
    print()
    for each in trials:
        if each.failure or each.excess > 0.01:
            print(line(each))


if __name__ == "__main__":
    main()

"""Random trees of aggregators, beside the flat market and beside an independent optimum.

    python benchmarks/trees.py [--cases 100] [--first-seed 0] [--whole-choices]

The communities are those of `mixes.py`, less what aggregators refuse. Each is cleared flat, under
a random tree, and under that tree with tight connections. The look-ahead covers the whole run, so
that the last can be set beside the reference of `mixes.py`, which takes each connection for a line.
"""

import argparse
from copy import deepcopy
from typing import NamedTuple

import numpy as np
from mixes import reference, schedules_of
from mixes_cases import Mix, plain
from mixes_reference import priced

import gridbazaar

APPLIANCES = ("interruptible", "uninterruptible")
MOST_DAYS = 3


def community(seed, *, whole_choices=False):
    mix = Mix(seed)
    scenario = plain(mix.scenario())
    scenario.pop("network", None)
    charges = [
        {key: value for key, value in charge.items() if key not in ("shared", "items")}
        for charge in scenario["market"]["charges"]
        if charge["kind"] not in ("sharing_premium", "vat") and charge.get("at") != "community"
    ]
    agents = [
        {key: value for key, value in agent.items() if key not in ("bus", "power_factor", "tariff")}
        for agent in scenario["agents"]
        if whole_choices or agent["kind"] != "generator"
    ]
    for agent in () if whole_choices else agents:
        owned = (device for device in agent["devices"] if device["kind"] not in APPLIANCES)
        agent["devices"] = [{k: v for k, v in d.items() if k != "min_charge"} for d in owned]
    return scenario | {"market": {"charges": charges}, "agents": agents}


def under_a_tree(scenario, seed):
    """Up to six aggregators, of which most nest. A few agents deal with the operator itself."""
    random, agents = np.random.default_rng(seed), deepcopy(scenario["agents"])
    count = random.integers(1, 7)
    for agent in agents:
        if agent["kind"] != "utility" and random.random() < 0.9:
            agent["under"] = f"area-{random.integers(count)}"
    for place in reversed(range(count)):
        if any(agent.get("under") == f"area-{place}" for agent in agents):
            nests = place and random.random() < 0.6
            above = {"under": f"area-{random.integers(place)}"} if nests else {}
            agents.append({"name": f"area-{place}", "kind": "aggregator", **above})
    return scenario | {"agents": agents}


def with_connections(tree, seed):
    """The tree with tight limits on most areas, and the same as a network for the reference."""
    mix, tree, lines = Mix(seed), deepcopy(tree), []
    areas = [agent for agent in tree["agents"] if agent["kind"] == "aggregator"]
    members = [agent for agent in tree["agents"] if agent["kind"] != "aggregator"]
    within = {
        area["name"]: [m for m in members if m.get("under") == area["name"]] for area in areas
    }
    for area in areas:  # Each comes before the one above it.
        inside, limit = within[area["name"]], {}
        within.get(area.get("under"), []).extend(inside)
        if any(member["kind"] == "household" for member in inside) and mix.chance(0.8):
            limit = {"limit": round(float(mix.tight_limit(_as_arrays(inside))), 3)}
            area["connection"] = dict.fromkeys(("max_import", "max_export"), limit["limit"])
        lines.append({"from": area.get("under", "root"), "to": area["name"], **limit})
    on_buses = [member | {"bus": member.get("under", "root")} for member in members]
    return tree, tree | {"agents": on_buses, "network": {"slack": "root", "lines": lines}}


def _as_arrays(agents):
    def device(fields):
        return fields | ({"power": np.array(fields["power"])} if "power" in fields else {})

    return [{"devices": [device(fields) for fields in agent["devices"]]} for agent in agents]


class Trial(NamedTuple):
    price: float
    bill: float
    """How far the tree's lie from the flat market's, as shares of the largest of those."""
    excess: float | None = None
    rounds: float | None = None
    """With connections: the cost over the optimum, and the rounds over the flat market's."""
    binds: bool = False


def trial(seed, *, whole_choices=False):
    """None if the flat market is infeasible. A tree that does not clear is infinitely far off."""
    scenario = community(seed, whole_choices=whole_choices)
    scenario["time"]["lookahead"] = scenario["time"]["days"]
    if not (flat := gridbazaar.run(deepcopy(scenario))).converged:
        return None
    tree = under_a_tree(scenario, seed)
    if not (nested := gridbazaar.run(deepcopy(tree))).converged:
        return Trial(np.inf, np.inf)
    members = [agent["name"] for agent in scenario["agents"]]
    prices = [one.prices["price"].to_numpy() for one in (flat, nested)]
    bills = [one.bills.set_index("agent").loc[members, "paid"].to_numpy() for one in (flat, nested)]
    apart = [np.abs(ours - theirs).max() / np.abs(theirs).max() for theirs, ours in (prices, bills)]
    limited, on_lines = with_connections(tree, seed)
    if not (best := reference(on_lines, None)):
        return Trial(*apart)
    result = gridbazaar.run(limited)
    if not result.converged or (found := priced(on_lines, result.schedules)).breaches:
        return Trial(*apart, np.inf, np.inf, True)
    scale = max(abs(best["cost"]), priced(on_lines, schedules_of(best)).consumed / 4)
    rounds = result.summary["rounds"] / flat.summary["rounds"]
    return Trial(*apart, (found.cost - best["cost"]) / scale, rounds, found.congested)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--whole-choices", action="store_true", help="keep appliances and units")
    options = parser.parse_args()
    trials, seed = {}, options.first_seed
    while len(trials) < options.cases:
        if Mix(seed).days <= MOST_DAYS and (
            one := trial(seed, whole_choices=options.whole_choices)
        ):
            trials[seed] = one
        seed += 1
    binding = {seed: one for seed, one in trials.items() if one.binds}
    print("| Figure | Cases | Median | 90% | Worst | Its seed |\n|---|---|---|---|---|---|")
    for title, field, among, form in (
        ("Prices off the flat market's", "price", trials, ".1e"),
        ("Bills off the flat market's", "bill", trials, ".1e"),
        ("Cost over the optimum, where a connection binds", "excess", binding, "z.3%"),
        ("Rounds over the flat market's, there", "rounds", binding, ".2f"),
    ):
        values = {seed: getattr(one, field) for seed, one in among.items()}
        spread = np.percentile(list(values.values()), [50, 90, 100], method="higher")
        cells = " | ".join(format(value, form) for value in spread)
        print(f"| {title} | {len(values)} | {cells} | {max(values, key=values.get)} |")


if __name__ == "__main__":
    main()

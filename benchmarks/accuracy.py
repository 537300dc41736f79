"""Clear scenarios by bidding and centrally, and print the rounds and the costs as Markdown.

python benchmarks/accuracy.py SCENARIO... [--starts DATE...]
"""

import argparse

import gridbazaar


def row(scenario, label):
    market = gridbazaar.run(scenario).require_converged()
    central = gridbazaar.run(scenario, "central").require_converged()
    excess = (market.total_cost - central.total_cost) / abs(central.total_cost)
    bound = f"{central.summary['bound']:,.4f}" if "bound" in central.summary else ""
    cells = market.summary["rounds"], f"{market.total_cost:,.4f}", f"{central.total_cost:,.4f}"
    print("|", " | ".join(map(str, (label, *cells, f"{excess:+.3%}", bound))), "|", flush=True)


def starting(scenario, start):
    source = {**scenario.source, "time": {**scenario.source["time"], "start": start}}
    return gridbazaar.load_scenario(source, folder=scenario.folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="+")
    parser.add_argument("--starts", nargs="+", default=[], help="clear each from these dates")
    options = parser.parse_args()
    print("| Scenario | Rounds | Market | Central | Difference | Bound |\n|---|" + "---:|" * 5)
    for scenario in map(gridbazaar.load_scenario, options.scenarios):
        for start in options.starts:
            row(starting(scenario, start), f"{scenario.name} from {start}")
        if not options.starts:
            row(scenario, scenario.name)

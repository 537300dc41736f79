"""A Mesa experiment: what does the market save a street as more of its homes get a battery?

python battery_share.py        writes battery_share.html
"""

import pandas as pd
import plotly.express as px

from gridbazaar import MarketModel

HOMES = 12
LOAD = {"kind": "fixed_load", "power": {"generate": "household", "scale": {"uniform": [0.4, 0.8]}}}
PV = {"kind": "pv", "power": {"generate": "solar", "scale": {"uniform": [1, 4]}}}
BATTERY = {"kind": "battery", "capacity": 8, "max_charge": 3, "max_discharge": 3, "initial": 2}
GRID = {
    "kind": "grid",
    "buy": [0.18] * 6 + [0.26] * 11 + [0.38] * 4 + [0.22] * 3,
    "sell": 0.07,
    "quadratic": 0.004,
    "max_import": 100,
    "max_export": 100,
}


def street(batteries):
    """A home's generated profiles follow its name, so only the batteries differ between streets."""
    homes = [
        {
            "name": f"home-{n}",
            "kind": "household",
            "devices": [LOAD, PV, *[BATTERY] * (n < batteries)],
        }
        for n in range(HOMES)
    ]
    return {
        "time": {"step": "1h", "slots": 24, "start": "2025-06-02T00:00"},
        "agents": [{"name": "utility", "kind": "utility", "devices": [GRID]}, *homes],
    }


rows = []
for batteries in range(0, HOMES + 1, 3):
    model = MarketModel(street(batteries), seed=1)
    model.run_model()
    bills = model.result().require_converged().bills.set_index("agent")
    rounds = len(model.datacollector.get_model_vars_dataframe())
    for home in model.agents.select(lambda agent: agent.kind == "household"):
        rows.append(
            {
                "battery share": batteries / HOMES,
                "home": "with a battery" if "battery" in home.devices else "without",
                "saving": bills.loc[home.name, "baseline_alone"] - home.paid,
                "rounds": rounds,
            }
        )

means = pd.DataFrame(rows).groupby(["battery share", "home"], as_index=False).mean()
print(means.round(3).to_string(index=False))
title = "What the market saves a home, against trading alone (EUR a day)"
chart = px.line(means, x="battery share", y="saving", color="home", markers=True, title=title)
chart.write_html("battery_share.html")

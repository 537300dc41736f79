"""Features in combination: a scenario is refused by name, or its energy and its money are right.

Everything is worked out again here from the result's tables and the scenario's own numbers.
"""

import re
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pytest
from support import agent, assert_balanced, battery, home, load, power_of, pv, scenario, utility

import gridbazaar as gb

HOURS = 6
AUCTIONS = ("double-auction", "pay-as-bid")
FEES = [
    {"kind": "energy_fee", "import": 0.05, "export": 0.01},
    {"kind": "standing_charge", "per_day": 0.3},
]
PEAK = {"kind": "peak_charge", "price": 0.5, "period": "month"}
VAT = {"kind": "vat", "rate": 0.2}
CHARGES = {
    "none": {"imbalance_premium": 0},
    "fees": {"imbalance_premium": 0, "charges": FEES},
    "peak": {"imbalance_premium": 0, "charges": [PEAK]},
    "vat": {"imbalance_premium": 0, "charges": [VAT]},
    # A premium alone brings no statements.
    "premium": {"imbalance_premium": 0.25, "charges": FEES[1:]},
    "all": {"imbalance_premium": 0.25, "charges": [*FEES, PEAK, VAT]},
}

# The three days are 30 January to 1 February. Cheap nights and sunny noons press on every limit.
LOADS = {
    "ann": [1, 1, 1, 3, 1, 2, 1, 2, 1, 1, 2, 3],
    "bob": [1, 2, 2, 3, 2, 1, 2, 4, 1, 2, 1, 2],
}
SUN = [0, 1, 6, 0, 0, 0, 2, 0, 0, 2, 5, 0]
BATTERIES = {
    "ann": battery(15, 2, 3, charge_efficiency=0.9, wear=0.01),
    "store": battery(12, 1.5, 2, discharge_efficiency=0.95, wear=0.02),
}
FUSES = {"ann": {"max_import": 2.5, "max_export": 3}, "bob": {"max_import": 4}}
BUSES = {"ann": "end", "store": "end", "bob": "middle"}
KV = 0.4
LINES = [
    {"from": "substation", "to": "middle", "r": 0.1, "x": 0.03, "limit": 8},
    {"from": "middle", "to": "end", "r": 0.2, "x": 0.05, "limit": 3.5},
]


class Cell(NamedTuple):
    mechanism: str
    network: bool
    key: str | None
    charges: str
    error: float
    days: int
    mode: str

    def __str__(self):
        parts = self.mechanism, "lines" if self.network else "", self.key, f"charges_{self.charges}"
        parts += "error" if self.error else "", f"{self.days}d", self.mode
        return "-".join(filter(None, parts))

    @property
    def refusals(self):
        """For each pair of its features that do not combine, the words that name the two."""
        pairs = []
        if self.mechanism in AUCTIONS and self.network:
            pairs.append((f"auction|{self.mechanism}", "network"))
        if self.mechanism in ("mem-doa", "pay-as-bid") and self.key:
            pairs.append((self.mechanism, "sharing"))
        return pairs


def cells(*modes):
    mechanisms = ("welfare", "mem-doa", *AUCTIONS)
    keys = (None, "static", "pro_rata", "multi_round", "hybrid")
    values = product(mechanisms, (False, True), keys, CHARGES, (0, 0.2), (1, 3), modes)
    return [Cell(*each) for each in values]


def covering(candidates, strength):
    """A few cells in which any `strength` values that can meet do meet. The choice is fixed."""
    unmet = {cell: set(combinations(enumerate(cell), strength)) for cell in candidates}
    chosen = []
    while met := unmet.pop(best := max(unmet, key=lambda cell: len(unmet[cell]))):
        chosen.append(best)
        for meetings in unmet.values():
            meetings -= met
    return chosen


def chosen_cells():
    """Every four values in one process, and every pair across processes and among the refused."""
    in_process, apart = cells("mesa", "central"), cells("processes")
    return [
        *covering([cell for cell in in_process if not cell.refusals], 4),
        *covering([cell for cell in apart if not cell.refusals], 2),
        *covering([cell for cell in in_process + apart if cell.refusals], 2),
    ]


def community(cell):
    slots = 4 * cell.days
    loads = {name: load(power[:slots]) for name, power in LOADS.items()}
    members = [
        home("ann", loads["ann"], pv(SUN[:slots]), BATTERIES["ann"]),
        home("bob", loads["bob"]),
        agent("store", "storage", BATTERIES["store"], markup=1.05),
    ]
    for member in members:
        if member["kind"] == "household":
            member |= {"connection": FUSES[member["name"]], "forecast_error": cell.error}
        if cell.network:
            member |= {"bus": BUSES[member["name"]], "power_factor": 1}
    market = scenario(
        utility({"daily": [0.1, 0.3, 0.2, 0.4]}, 1.1, sell=0.05, max_export=20),
        *members,
        time={"step": f"{HOURS}h", "days": cell.days, "start": "2027-01-30"},
        mechanism=cell.mechanism,
        **CHARGES[cell.charges],
        **({"sharing": {"key": cell.key}} if cell.key else {}),
    )
    return market | ({"network": {"kv": KV, "lines": LINES}} if cell.network else {})


def assert_within(values, lower, upper):
    assert (values >= lower - 1e-3).all() and (values <= upper + 1e-3).all(), (values, lower, upper)


def assert_limits_kept(result, slots):
    for name, power in LOADS.items():
        assert power_of(result, name, "fixed_load") == pytest.approx(power[:slots], abs=1e-4)
    assert_within(-power_of(result, "ann", "pv"), 0, np.array(SUN[:slots]))
    for name, fuse in FUSES.items():
        assert_within(power_of(result, name), -fuse.get("max_export", np.inf), fuse["max_import"])
    for name, store in BATTERIES.items():
        power = power_of(result, name, "battery")
        assert_within(power, -store["max_discharge"], store["max_charge"])
        stored = np.maximum(power, 0) * store.get("charge_efficiency", 1)
        taken = np.maximum(-power, 0) / store.get("discharge_efficiency", 1)
        energy = store["initial"] + HOURS * np.cumsum(stored - taken)
        assert_within(energy, 0, store["capacity"])
        assert_within(energy[-1], store["initial"], store["capacity"])
        states = result.tables["states"].query("agent == @name and state == 'energy'")
        assert list(states["value"]) == pytest.approx(energy, abs=2e-3)


def assert_lines_kept(result):
    """A backward and forward sweep, in per unit of 1 kVA, so that a current compares to a limit."""
    drawn = np.array(
        [sum(power_of(result, n) for n in BUSES if BUSES[n] == line["to"]) for line in LINES]
    )
    impedance = np.array([[complex(line["r"], line["x"])] for line in LINES]) / (1000 * KV**2)
    voltage = np.ones_like(drawn, complex)
    for _ in range(20):
        current = np.cumsum(np.conj(drawn / voltage)[::-1], axis=0)[::-1]
        voltage = 1 - np.cumsum(impedance * current, axis=0)
    for line, carried in zip(LINES, np.abs(current), strict=True):
        assert_within(carried, 0, line["limit"])
        reported = result.tables["lines"].query("to_bus == @line['to']")["loading"]
        assert list(reported) == pytest.approx(carried / line["limit"], abs=1e-3)
    losses = (impedance.real * np.abs(current) ** 2).sum(axis=0)
    assert power_of(result, "operator") == pytest.approx(losses, abs=1e-3)


def assert_money_adds_up(result, cell):
    bills = result.bills.set_index("agent")
    items = bills.drop(columns=["paid", "type", *bills.filter(like="baseline_")])
    assert list(items.sum(axis=1)) == pytest.approx(list(bills["paid"]), abs=1e-9)
    kinds = {charge["kind"] for charge in CHARGES[cell.charges].get("charges", ())}
    for name in LOADS:
        power = power_of(result, name)
        imports, exports = np.maximum(power, 0), np.maximum(-power, 0)
        owed = {
            "energy_fee": HOURS * (0.05 * imports.sum() + 0.01 * exports.sum()),
            "standing_charge": 0.3 * cell.days,
            "peak_charge": 0.5 * (imports[:8].max() + imports[8:].max(initial=0)),
        }
        for item, amount in owed.items():
            assert bills.loc[name].get(item, 0) == pytest.approx(amount * (item in kinds), abs=1e-6)
        assert (bills.loc[name].get("vat", 0) > 0) == ("vat" in kinds)
    # Bob has nothing with which to make up for a wrong forecast.
    deviates = cell.error > 0 and cell.mode != "central"
    penalised = deviates and CHARGES[cell.charges]["imbalance_premium"] > 0 and not cell.key
    assert (bills.loc["bob"].get("imbalance_premium", 0) > 1e-4) == penalised
    if cell.key:
        sharing = result.tables["sharing"]
        pool = sharing.groupby("slot")[["shared_in", "shared_out"]].sum()
        assert list(pool["shared_in"]) == pytest.approx(list(pool["shared_out"]), abs=1e-9)
        assert_within(sharing["shared_in"], 0, sharing["imported"])
        assert_within(sharing["shared_out"], 0, sharing["exported"])
        assert bills["shared_bought"].sum() == pytest.approx(-bills["shared_sold"].sum())
        assert bills["shared_bought"].sum() > 0


def assert_statements_agree(result, months):
    statements, paid = result.tables["statements"], result.bills.set_index("agent")["paid"]
    assert set(statements["agent"]) == set(BUSES)
    for name, rows in statements.groupby("agent"):
        lines, totals = rows[rows["item"] != "total"], rows[rows["item"] == "total"]
        assert list(totals["month"]) == months
        for month, total in zip(months, totals["amount"], strict=True):
            assert lines["amount"][lines["month"] == month].sum() == pytest.approx(total, abs=1e-9)
        # Each quantity and each amount is rounded to 0.01, and may then be taxed.
        rounding = 1.2 * 0.005 * (len(rows) + lines["rate"].abs().sum())
        assert totals["amount"].sum() == pytest.approx(paid[name], abs=rounding), name


@pytest.mark.parametrize("cell", chosen_cells(), ids=str)
def test_features_combine_or_are_refused_by_name(cell):
    if cell.refusals:
        with pytest.raises(gb.InputError) as refused:
            gb.run(community(cell), cell.mode)
        message = str(refused.value)
        assert any(all(re.search(w, message) for w in pair) for pair in cell.refusals), message
        return
    result = gb.run(community(cell), cell.mode, strict=True)
    assert_balanced(result)
    assert_limits_kept(result, 4 * cell.days)
    if cell.network:
        assert_lines_kept(result)
    assert_money_adds_up(result, cell)
    if cell.key or cell.charges != "none":
        assert_statements_agree(result, ["2027-01", "2027-02"][: 1 + (cell.days > 2)])


@pytest.mark.parametrize("seed", [1, 3], ids=["bought too little", "bought too much"])
def test_vat_falls_on_the_energy_that_was_used(seed):
    """Ann uses 48 kWh at 0.25, whatever she had forecast, and pays a fifth on top."""
    ann = home("ann", load([1, 2, 2, 3]), forecast_error=0.2)
    market = scenario(utility(0.25), ann, step="6h", imbalance_premium=0, charges=[VAT])
    result = gb.run(market | {"seed": seed}).require_converged()
    statement = result.tables["statements"].query("agent == 'ann' and item == 'total'")
    paid = {"bill": result.bills.set_index("agent")["paid"]["ann"]}
    paid["statement"] = statement["amount"].item()
    assert paid == pytest.approx({"bill": 14.40, "statement": 14.40}, abs=0.005)

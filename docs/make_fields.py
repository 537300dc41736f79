"""Write docs/fields.md from the scenario's JSON Schema, whose descriptions are the docstrings.

Run it after changing a field: `python docs/make_fields.py`. A test fails until you have.
"""

import json
from pathlib import Path

from gridbazaar.scenario.json_schema import scenario_schema

PAGE = Path(__file__).with_name("fields.md")
INTRODUCTION = """\
# Scenario fields

This page lists every field that a scenario can have. [Scenarios](scenario.md) explains how they
fit together, and each section links to the page with its rules. A `*` marks a
[series](series.md), which can have another value in each slot. Where the default is blank, the
field is optional, and its meaning says what happens without it.

`python docs/make_fields.py` writes this page from the docstrings of the fields, so make any
change there.
"""
# Each section has a title, the name of its model in the schema, and the page with its rules.
SETTING = [
    ("`time`", "Timeline", "days.md"),
    ("`time.live`", "Live", "live.md"),
    ("`units`", "Units", "scenario.md#conventions"),
    ("`market`", "MarketRules", "clearing.md"),
    ("`market.sharing`", "Sharing", "billing.md#sharing"),
]
AGENT = [
    ("`forecast` by the mean", "MeanForecast", "forecasts.md#forecasts"),
    ("`forecast` with an error", "ErrorForecast", "forecasts.md#forecasts"),
    ("`connection`", "Connection", "homes.md#fuses-and-inverters"),
    ("`inverter`", "Inverter", "homes.md#fuses-and-inverters"),
    ("`tariff`", "SupplierTariff", "billing.md#a-members-own-supplier"),
    ("`columns`", "Columns", "series.md#an-agent-for-each-meter"),
]
DEVICES = [
    ("`fixed_load`", "FixedLoad", "scenario.md#devices"),
    ("`flexible_load`", "FlexibleLoad", "scenario.md#devices"),
    ("`elastic_load`", "ElasticLoad", "scenario.md#devices"),
    ("`interruptible`", "Interruptible", "days.md#windows"),
    ("`uninterruptible`", "Uninterruptible", "days.md#windows"),
    ("`pv`", "PV", "dispatch.md#power-from-weather"),
    ("`wind`", "Wind", "dispatch.md#power-from-weather"),
    ("`battery`", "Battery", "scenario.md#batteries"),
    ("`ev`", "Vehicle", "homes.md#cars"),
    ("`heat_pump`", "HeatPump", "homes.md#heat-pumps"),
    ("`water_heater`", "WaterHeater", "homes.md#hot-water"),
    ("`grid`", "Grid", "scenario.md#devices"),
    ("`generator`", "Generator", "scenario.md#generators"),
    ("`curtailment`", "Curtailment", "scenario.md#devices"),
    ("`contracts`", "Contracts", "dispatch.md#contracts"),
    ("`scheduled_wind`", "ScheduledWind", "dispatch.md#scheduled-wind"),
]
PARTS = [
    ("A trip", "Trip", "homes.md#cars"),
    ("A charging session", "Session", "homes.md#a-chargers-log"),
    ("A file of sessions", "SessionFile", "homes.md#a-chargers-log"),
    ("A customer", "Customer", "dispatch.md#contracts"),
    ("Solar panels", "Panels", "dispatch.md#power-from-weather"),
    ("A turbine", "SteadyWind", "dispatch.md#power-from-weather"),
    ("A turbine to draw samples from", "GustyWind", "dispatch.md#scheduled-wind"),
]
CHARGES = [
    ("`energy_fee`", "EnergyFee", "billing.md#charges"),
    ("`peak_charge`", "PeakCharge", "billing.md#charges"),
    ("`standing_charge`", "StandingCharge", "billing.md#charges"),
    ("`sharing_premium`", "SharingPremium", "billing.md#charges"),
    ("`vat`", "Vat", "billing.md#charges"),
]
SERIES = [
    ("From a file", "FileSeries", "series.md#files"),
    ("From a list of values", "ValueSeries", "series.md#forms"),
    ("From a daily pattern", "DailySeries", "series.md#forms"),
    ("From named periods", "PeriodSeries", "series.md#named-periods"),
    ("A period", "TariffPeriod", "series.md#named-periods"),
    ("Generated", "Profile", "homes.md#generated-stand-ins"),
]
FURTHER = [
    ("`network`", "NetworkSection", "network.md"),
    ("`network.slack_limits`", "SlackLimits", "network.md"),
    ("`network.outages`", "LineOutage", "network.md#outages-islands-and-shedding"),
    ("`programs`", "Programs", "programs.md"),
    ("`programs.periods`", "Periods", "programs.md"),
    ("`programs.dlc`", "DirectControl", "programs.md"),
    ("`programs.ic`", "Interruption", "programs.md"),
    ("`programs.edrp`", "Emergency", "programs.md"),
    ("`programs.tou`", "TimeOfUse", "programs.md"),
    ("`programs.rtp`", "RealTime", "programs.md"),
    ("`programs.cpp`", "CriticalPeak", "programs.md"),
    ("`programs.weights`", "Weights", "programs.md"),
    ("`uncertainty`", "Uncertainty", "programs.md"),
    ("`uncertainty.outages`", "Outage", "programs.md"),
]


def alternatives(field):
    yield field
    for option in field.get("anyOf", ()):
        yield from alternatives(option)


def default_of(field):
    value = field.get("default")
    if "By default" in field.get("description", "") and isinstance(value, str):
        return ""
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, dict) or value in (None, "", []):
        return ""
    return f"`{value}`" if isinstance(value, str) else json.dumps(value)


def table(model):
    yield from ("| Field | Default | Meaning |", "|---|---|---|")
    for name, field in model["properties"].items():
        if ("const" in field and name == "kind") or field.get("description", "").startswith(
            "By field"
        ):
            continue
        options = list(alternatives(field))
        star = "*" if any(option.get("$ref") == "#/$defs/series" for option in options) else ""
        default = "required" if name in model.get("required", ()) else default_of(field)
        meaning = field.get("description", "").replace("|", r"\|")
        words = [word for option in options for word in option.get("enum", ())]
        if not all(f"`{word}`" in meaning for word in words):
            meaning += f" Choices: {', '.join(f'`{word}`' for word in words)}."
        yield f"| `{name}{star}` | {default} | {meaning.strip()} |"


def title_of(link):
    text = PAGE.with_name(link.partition("#")[0]).read_text(encoding="utf-8")
    return text.partition("\n")[0].removeprefix("# ")


def page():
    schema = scenario_schema()

    def sections(entries):
        for title, name, rules in entries:
            [model] = [
                part for key, part in schema["$defs"].items() if f"_{key}".endswith(f"_{name}")
            ]
            yield from (
                "",
                f"### {title}",
                "",
                f"See [{title_of(rules)}]({rules}).",
                "",
                *table(model),
            )

    lines = [INTRODUCTION, "## The top level", "", *table(schema), *sections(SETTING)]
    lines += [
        "",
        "## Agents",
        "",
        *table(schema["properties"]["agents"]["items"]),
        *sections(AGENT),
    ]
    for title, entries in {
        "Devices": DEVICES,
        "Parts of devices": PARTS,
        "Charges": CHARGES,
        "Series": SERIES,
        "Further sections": FURTHER,
    }.items():
        lines += ["", f"## {title}", *sections(entries)]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

"""The few lines that a run ends with."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import typer
from rich import box
from rich.table import Table

from gridbazaar.cli.terminal import complain, out, say, warn
from gridbazaar.errors import SolveError


def conclude(summary: Mapping[str, Any], folder: Path) -> None:
    """Print how the run went, and exit with status 3 unless it converged."""
    for name, cause in list(summary["faults"].items())[:10]:
        warn(f"agent '{name}' was missing: {cause}")
    if summary["status"] != "converged":
        complain(f"{summary['status'].replace('_', ' ')}: {summary['reason']}")
        say(f"What there is of this run is in {folder}")
        raise typer.Exit(SolveError.exit_status)
    units = summary["units"]
    how = "solved centrally" if summary["mode"] == "central" else f"in {summary['rounds']} rounds"
    say(f"{summary['name']}: converged, {how}", "bold green")
    if summary["total_cost"] is not None:
        say(f"  Total cost       {summary['total_cost']:,.2f} {units['currency']}")
    before = summary.get("baselines", {}).get("alone", {})
    say(f"  Peak supply      {_beside(summary, before, 'peak', ' ' + units['power'])}")
    say(f"  Peak to average  {_beside(summary, before, 'peak_to_average')}")
    if network := summary.get("network"):
        say(f"  AC check         {_ac_check(network, units['power'])}")
    if "savings" in summary:
        out.print(_savings(summary["savings"], units["currency"]))
    say(f"Results are in {folder}")


def _beside(now: Mapping[str, Any], before: Mapping[str, Any], key: str, unit: str = "") -> str:
    shown = "-" if now[key] is None else f"{now[key]:,.2f}{unit}"
    return f"{shown} ({before[key]:,.2f}{unit} with no market)" if before.get(key) else shown


def _ac_check(network: Mapping[str, Any], unit: str) -> str:
    findings = [f"losses {network['losses']:,.6g} {unit}h"]
    if network["lowest_voltage"] is not None:
        findings.append(f"lowest voltage {network['lowest_voltage']:.6f} pu")
    return f"{network['ac_check']}: {', '.join(findings)}"


def _savings(savings: Mapping[str, Mapping[str, float]], currency: str) -> Table:
    table = Table("Type", box=box.SIMPLE)
    for title in ("Homes", f"Paid, {currency}", "Saved by the market", "Saved by PV, battery"):
        table.add_column(title, justify="right")
    for kind, row in savings.items():
        base = row["baseline_passive"]
        saved = [
            f"{row[key]:,.2f}" + (f" ({row[key] / base:.0%})" if base > 0 else "")
            for key in ("saved_by_market", "saved_by_assets")
        ]
        table.add_row(kind, f"{row['homes']:,}", f"{row['paid']:,.2f}", *saved)
    return table

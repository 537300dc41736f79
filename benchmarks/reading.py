"""How long scenarios and data files take to load. The inputs are generated."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from gridbazaar import load_scenario

HEAD = """\
time: {step: 30min, slots: 48, start: 2024-01-01, zone: Europe/Berlin}
agents:
  - {name: utility, kind: utility, devices: [{kind: grid, buy: 0.2, max_import: 1e6}]}
"""
HOME = """\
  - name: home-{number}
    kind: household
    devices:
      - {{kind: fixed_load, power: {{file: {file}, column: m{meter}}}}}
"""
PV = "      - {{kind: pv, power: {{file: {file}, column: m{meter}, scale: 2}}}}\n"
BATTERY = "      - {{kind: battery, capacity: 8, max_charge: 3, max_discharge: 3, initial: 2}}\n"


def readings(rows: int, meters: int, step: str = "30min") -> pd.DataFrame:
    times = pd.date_range("2024", periods=rows, freq=step, tz="Europe/Berlin").tz_localize(None)
    values = np.random.default_rng(0).random((rows, meters)).round(3)
    return pd.DataFrame(values, times, [f"m{meter}" for meter in range(meters)])


def seconds(table: pd.DataFrame | pd.Series, homes: int, meters: int) -> float:
    """A third of the homes have PV, and a third PV and a battery."""
    kinds = (HOME, HOME + PV, HOME + PV + BATTERY)
    entries = (kinds[n % 3].format(number=n, file="m.csv", meter=n % meters) for n in range(homes))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "m.csv"))
        (path := Path(folder, "s.yaml")).write_text(HEAD + "".join(entries))
        began = time.process_time()
        load_scenario(path)
        return time.process_time() - began


def main() -> None:
    seconds(readings(48, 1), 1, 1)  # Imports are not what is measured.
    for homes in (3_000, 30_000):
        print(f"{homes:,} homes written out: {seconds(readings(336, 161), homes, 161):.2f} s")
    for rows in (20_000, 200_000):
        print(f"one column of {rows:,} rows: {seconds(readings(rows, 1, '5min'), 1, 1):.2f} s")
    print(f"a long table of 3,000 meters: {seconds(readings(48, 3000).stack(), 3000, 3000):.2f} s")


if __name__ == "__main__":
    main()

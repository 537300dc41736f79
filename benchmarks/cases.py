"""The scenarios that `compare.py` times: on measured homes if it has them, else on generated ones.

Batteries, appliances, cars, heating and tariffs are stand-ins in both cases.
"""

from copy import deepcopy
from datetime import datetime, timedelta
from pathlib import Path

from community import with_full_paths, write_repeated, write_scenario

from gridbazaar.scenario.yaml_reader import read_yaml

HERE = Path(__file__).parent
_APPLIANCES = [
    {"kind": "flexible_load", "nominal": 0.4, "min": 0.2, "max": 0.5}
    | {"alpha": {"uniform": [0.5, 1]}, "theta": 0.12, "gamma": -2},
    {"kind": "interruptible", "energy": {"uniform": [2, 5]}, "max_power": 1.5}
    | {"window": ["06:00", "24:00"]},
    {"kind": "uninterruptible", "power": 1.6, "hours": 1.5, "window": ["07:00", "23:00"]}
    | {"preferred": {"choice": ["17:00", "20:00"]}, "alpha": {"uniform": [0.01, 0.05]}},
]
_BILLING = {
    "charges": [
        {"kind": "energy_fee", "import": 0.08, "shared": 0.04},
        {"kind": "peak_charge", "price": 4, "minimum": 2.5},
    ],
    "sharing": {"key": "pro_rata"},
}


class Cases:
    """Each method writes a scenario file for a number of homes, and returns its path."""

    def __init__(self, measured, folder):
        self._measured, self._folder = measured, folder

    def plain(self, homes):
        """A third have a load only, a third PV too, and a third PV and a battery."""
        return self._written("plain", self._plain(), homes)

    def appliances(self, homes):
        if self._measured:
            source = _source(self._measured / "scenarios" / "ausgrid-appliances.yaml")
        else:
            source = self._plain()
            for home in _homes(source):
                home["devices"] = home["devices"] + _APPLIANCES
        return self._written("appliances", source, homes)

    def equipped(self, homes):
        """Every home has PV, a battery, a car, a heat pump and a tank."""
        source = _source(HERE / "homes.yaml")
        if self._measured:
            plain, [model] = self._plain(), _homes(source)
            # The load and the PV are measured, and the rest is as in the generated home.
            sunny = [home for home in _homes(plain) if len(home["devices"]) > 1][: model["count"]]
            source["time"] = plain["time"]
            source["agents"].remove(model)
            source["agents"] += [
                home | {"devices": home["devices"][:2] + model["devices"][2:]} for home in sunny
            ]
        return self._written("equipped", source, homes)

    def year(self, homes, days):
        """The measured year has eight homes and hourly readings, which are used in turn."""
        return self._written(f"{days}-days", self._over(days, self._plain()), homes)

    def fortnight(self, homes, days):
        """The plain homes with a car and a heat pump each, under fees, a peak charge and a key."""
        source, model = self._over(days, self._plain()), _source(HERE / "homes.yaml")
        for home in _homes(source):
            home["devices"] = home["devices"] + _homes(model)[0]["devices"][3:5]
        source["market"] |= _BILLING
        return self._written("fortnight", source, homes)

    def _over(self, days, source):
        source["time"] = {"step": "30min", "days": days, "start": "2012-07-01T00:00"}
        for agent in source["agents"]:
            for device in agent["devices"]:
                if isinstance(device.get("buy"), list):
                    device["buy"] = device["buy"] * days
        if self._measured:
            data = self._measured / "data" / "ausgrid-year"
            columns = (data / "load_kwh.csv").read_text().partition("\n")[0].split(",")[1:]
            for place, home in enumerate(_homes(source)):
                for device, file in zip(home["devices"], ("load", "pv"), strict=False):
                    device["power"] |= {"file": str(data / f"{file}_kwh.csv"), "unit": "kWh"}
                    device["power"]["column"] = columns[place % len(columns)]
        return source

    def days(self, homes):
        """The plain homes on each day of a week. The measured week begins on the scenario's eve."""
        source = self._plain()
        first = datetime.fromisoformat(source["time"]["start"])
        for day in range(-1, 6):
            time = source["time"] | {"start": (first + timedelta(days=day)).isoformat()}
            yield self._written(f"day-{day + 1}", source | {"time": time}, homes)

    def _plain(self):
        if self._measured:
            return _source(self._measured / "scenarios" / "ausgrid-welfare.yaml")
        return _source(HERE / "generated.yaml")

    def _written(self, name, source, homes):
        path = self._folder / f"{name}-{homes}.yaml"
        if not path.exists():
            write_repeated(write_scenario(deepcopy(source), path), homes, path)
        return path


def _source(path):
    return with_full_paths(dict(read_yaml(path)), path.resolve().parent)


def _homes(source):
    return [agent for agent in source["agents"] if agent["kind"] == "household"]

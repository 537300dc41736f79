"""A strategy that keeps charge in hand for a power cut, and trades with the rest.

gridbazaar check-strategy careful:KeepBackup
gridbazaar sweep scenario.yaml --set agents.ours.options.hours=0,4,8 --track ours
"""

from gridbazaar import Strategy


class KeepBackup(Strategy):
    def __init__(self, hours=4):
        self.hours = hours

    def prepare(self):
        """Once a day: some hours of the mean load, as far as the first slot's charging allows."""
        battery = self.devices["battery"]
        wanted = self.hours * self.devices["fixed_load"].power.mean()
        one_slot = battery.max_charge * battery.charge_efficiency * self.horizon.hours
        self.backup = min(wanted, battery.capacity, battery.initial + 0.9 * one_slot)

    def bid(self, quote):
        return self.optimise(quote, changes={"battery": {"min_energy": self.backup}})

import numpy as np

from gridbazaar import Strategy


class Rota(Strategy):
    """Takes 1 kW for each day that it has seen, and 1 kW more in a slot that moves on daily."""

    def __init__(self):
        self.days, self.turn = 0, np.array([1.0, 0, 0, 0])

    def bid(self, quote):
        return self.days + np.resize(self.turn, len(quote.price))

    def settled(self, bill):
        self.days, self.turn = self.days + 1, np.roll(self.turn, 1)

    def save_state(self):
        return {"days": self.days, "turn": self.turn}

    def restore_state(self, state):
        self.days, self.turn = state["days"], state["turn"]

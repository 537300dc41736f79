import os
import time
from pathlib import Path

from gridbazaar import Strategy


class Holding(Strategy):
    """The optimiser. While the files are made, it holds up the second day's third round."""

    quotes = 0

    def bid(self, quote):
        self.quotes += quote.day == 1
        if self.quotes == 3 and (signal := os.environ.get("HOLD_AND_TOUCH")):
            Path(signal).touch()
            time.sleep(150)
        return self.optimise(quote)

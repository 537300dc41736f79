import pytest

from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Units
from gridbazaar.scenario.series.reader import SeriesReader
from gridbazaar.time.timeline import Timeline


class Bench:
    """Writes a file and reads it as a scenario would."""

    def __init__(self, folder):
        self.folder = folder
        self.run()

    def run(self, start="2025-03-13", step="1h", slots=2, power="kW", currency="EUR", **time):
        slots = None if "days" in time else slots
        timeline = Timeline(start=start, step=step, slots=slots, **time)
        self.reader = SeriesReader(timeline, Units(power=power, currency=currency), self.folder)
        return self

    def file(self, file, quantity="power", **options):
        return self.reader.resolve({"file": str(file), **options}, quantity).tolist()

    def read(self, content, quantity="power", **options):
        path = self.folder / f"data-{len(list(self.folder.iterdir()))}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self.file(path.name, quantity, **options)

    def refusal(self, content, quantity="power", **options):
        with pytest.raises(InputError) as caught:
            self.read(content, quantity, **options)
        assert str(caught.value).startswith("data-")
        return str(caught.value)

    @property
    def warned(self):
        return "\n".join(self.reader.warnings)


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)

"""Finding a column or a meter by its name, as a person would write it."""

import re
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property

from gridbazaar.series.cells import plain


class Names:
    def __init__(self, written: list[str]) -> None:
        self.written = written
        self._plain = self._index(plain)

    def exactly(self, name: str) -> list[int]:
        """The places of a name in any letter case; of its very spelling, if that is there."""
        places = self._plain.get(plain(name), [])
        return [place for place in places if self.written[place] == name] or places

    def loosely(self, name: str) -> list[int]:
        """The places of a name with other word breaks, or with a unit after it."""
        return self._whole.get(_words(name)) or self._bare.get(_words(name), [])

    @cached_property
    def _whole(self) -> dict[str, list[int]]:
        return self._index(_words)

    @cached_property
    def _bare(self) -> dict[str, list[int]]:
        return self._index(lambda name: re.sub(r" ?[(\[].*| [kmg]?wh?$", "", _words(name)))

    def _index(self, key: Callable[[str], str]) -> dict[str, list[int]]:
        places = defaultdict(list)
        for place, name in enumerate(self.written):
            places[key(name)].append(place)
        return places


def _words(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", plain(name))

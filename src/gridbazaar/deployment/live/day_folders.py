"""The folder `days/YYYY-MM-DD` of each day's results, for the operator and for an agent."""

import os
import re
import shutil
from collections.abc import Callable
from datetime import date
from pathlib import Path

from gridbazaar.common.errors import GridbazaarError
from gridbazaar.results.files import MANIFEST, discard

_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def day_folder(out: Path, day: date) -> Path:
    return out / "days" / day.isoformat()


def write_day(out: Path, day: date, keep: int, write: Callable[[Path], object]) -> None:
    """Write a day's folder atomically, and remove all but the latest `keep` days."""
    folder, partial = day_folder(out, day), out / ".day-being-written"
    if folder.exists():
        write(folder)
        return
    try:
        shutil.rmtree(partial, ignore_errors=True)
        write(partial)
        for path in partial.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        folder.parent.mkdir(exist_ok=True)
        partial.rename(folder)
    except OSError as error:
        raise GridbazaarError(f"cannot write results to {folder}: {error.strerror}") from None
    # Days are counted rather than dated, so that a clock that jumps ahead cannot remove them all.
    ours = (path.parent for path in folder.parent.glob(f"*/{MANIFEST}"))
    for old in sorted(one for one in ours if _DATE.fullmatch(one.name) and one <= folder)[:-keep]:
        discard(old)

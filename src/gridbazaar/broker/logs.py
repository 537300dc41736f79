"""The logs of long-running processes, for people or as JSON."""

import json
import logging
from collections.abc import Collection
from datetime import UTC, datetime

from gridbazaar.common.errors import some_names


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps(line | getattr(record, "facts", {}))


def log_to_stderr(*, as_json: bool) -> None:
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_JsonLines() if as_json else plain)
    logger = logging.getLogger("gridbazaar")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


def listing(names: Collection[str]) -> str:
    return some_names(sorted(names))

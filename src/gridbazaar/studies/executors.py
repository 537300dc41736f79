"""A Dask cluster as the executor of a study's runs."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from gridbazaar.common.errors import InputError, UnreachableError

CONNECT_SECONDS = 10


@contextmanager
def dask_executor(scheduler: str) -> Iterator[Executor]:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'gridbazaar[dask]'") from None
    try:
        get_address_host_port(scheduler)
    except ValueError:
        raise InputError(f"'{scheduler}' is no address such as tcp://HOST:8786") from None
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise UnreachableError(
            f"no Dask scheduler answered at {scheduler} within {CONNECT_SECONDS} s"
        ) from None
    # On losing its scheduler the client logs a traceback; the sweep says so in one line.
    logger = logging.getLogger("distributed.client")
    logger.addFilter(_has_no_traceback)
    try:
        with client:
            # Dask would otherwise merge calls that look alike.
            yield client.get_executor(pure=False)
    finally:
        logger.removeFilter(_has_no_traceback)


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info

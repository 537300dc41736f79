"""A Dask cluster as an executor."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from gridbazaar.errors import InputError, UnreachableError

CONNECT_SECONDS = 10


@contextmanager
def dask_executor(scheduler: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'gridbazaar[dask]'") from None
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"'{scheduler}' is no address such as tcp://HOST:8786: {error}") from None
    except OSError:
        raise UnreachableError(
            f"no Dask scheduler answered at {scheduler} within {CONNECT_SECONDS} s"
        ) from None
    with client:
        # Dask would otherwise merge calls that look alike.
        yield client.get_executor(pure=False)

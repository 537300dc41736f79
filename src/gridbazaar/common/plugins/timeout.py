"""Calling users' code on a helper thread, so that it can neither hang the run nor end it."""

import ctypes
import os
import sys
import threading
import traceback
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from gridbazaar.common.errors import InputError
from gridbazaar.common.plugins import describe_failure, users_line

Value = TypeVar("Value")

_MOST_OVERRUNS = 2
_idle: list["_Helper"] = []
if hasattr(os, "register_at_fork"):
    # A forked process would inherit the helpers, but not their threads.
    os.register_at_fork(after_in_child=_idle.clear)


class _Interrupted(BaseException):
    """Raised inside a call that has run out of time."""


class Deadline:
    """One strategy's calls. Whatever goes wrong in one becomes an InputError.

    After an overrun, calls fail at once until the late one has ended. After two in a row they
    always do, so that the market does not wait round after round.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._overruns = 0
        self._late: threading.Thread | None = None
        self._reason = ""

    def call(self, function: Callable[[], Value]) -> Value:
        if self._late and (self._overruns >= _MOST_OVERRUNS or self._late.is_alive()):
            raise InputError(self._reason)
        helper = _take_helper()
        try:
            helper.calls.put(function)
            value, error = helper.answers.get(timeout=min(self._seconds, threading.TIMEOUT_MAX))
        except Empty:
            self._reason = f"no answer within the deadline of {self._seconds:g} s{helper.line()}"
            self._late, self._overruns = helper.abandon(), self._overruns + 1
            raise InputError(self._reason) from None
        except BaseException:
            helper.abandon()
            raise
        _idle.append(helper)
        self._late, self._overruns = None, 0
        if isinstance(error, KeyboardInterrupt):
            raise error
        if error:
            raise InputError(describe_failure(error)) from error
        answer: Value = value
        return answer


class _Helper:
    """A thread that serves one strategy after another."""

    def __init__(self) -> None:
        self.calls: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self.answers: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self._thread = threading.Thread(
            target=_serve, args=(self.calls, self.answers), name="strategies", daemon=True
        )
        self._thread.start()

    def line(self) -> str:
        frame = sys._current_frames().get(self._thread.ident or 0)
        return users_line(list(traceback.walk_stack(frame))[::-1]) if frame else ""

    def abandon(self) -> threading.Thread:
        """Interrupt the call. A loop stops at once; a blocked call, only if it ever returns."""
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(_Interrupted)
        )
        self.calls.put(None)
        return self._thread


def _take_helper() -> _Helper:
    try:
        return _idle.pop()
    except IndexError:
        return _Helper()


def _serve(calls: SimpleQueue[Any], answers: SimpleQueue[Any]) -> None:
    try:
        while function := calls.get():
            answers.put(_outcome(function))
            # An idle thread must not keep a finished model alive.
            del function
    except _Interrupted:
        return


def _outcome(function: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    try:
        return function(), None
    except BaseException as error:
        return None, error

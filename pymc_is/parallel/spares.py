"""Processes on this machine that stand in for an executor that has lost its workers.

They are not threads, as the job that killed a worker would then kill the caller. Nor do they come
from `multiprocessing`: a fork copies the locks that other threads hold, and a spawn runs the
caller's script again.
"""

import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any

import cloudpickle

#: Ctrl-C is the caller's to handle, and what a model prints must not get among the replies.
_START = """
import os, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = pickle.load(sys.stdin.buffer)
from pymc_is.parallel.spares import serve
serve(sys.stdin.buffer, replies)
"""
_TRIES = 2  # one death may be chance


class DeadlyJobError(Exception):
    """A job ended every process that it was given to."""


class Spares:
    """Each process has one job at a time, so a death is laid to the right job."""

    def __init__(self, count: int) -> None:
        self._tenders = ThreadPoolExecutor(count, "pymc_is")
        self._own, self._lock = threading.local(), threading.Lock()
        self._started: list[subprocess.Popen] = []
        self._closed = False

    def submit(self, function: Callable[..., Any], *args: Any) -> Future:
        return self._tenders.submit(self._call, (function, args))

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._started:
                process.kill()
        self._tenders.shutdown(cancel_futures=True)
        while self._started:
            with suppress(OSError), self._started.pop():  # closes its pipes, and reaps it
                pass

    def _start(self) -> subprocess.Popen:
        with self._lock:
            if self._closed:
                raise InterruptedError("The call has ended.")
            command = [sys.executable, "-c", _START]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            self._started.append(process)
        return process

    def _call(self, job: tuple) -> Any:
        for _ in range(_TRIES):
            messages: list[Any] = [job]
            if getattr(self._own, "process", None) is None:
                self._own.process, messages = self._start(), [sys.path, job]
            process = self._own.process
            try:
                process.stdin.write(b"".join(map(pickle.dumps, messages)))
                process.stdin.flush()
                reply = pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                self._own.process = None
                continue
            result, error = pickle.loads(reply)
            if error is not None:
                raise error
            return result
        raise DeadlyJobError


def serve(jobs: IO[bytes], replies: IO[bytes]) -> None:
    """A spare's life, which ends with the caller's at the latest."""
    with suppress(EOFError, BrokenPipeError):
        while True:
            function, args = pickle.load(jobs)
            pickle.dump(_reply(function, args), replies)
            replies.flush()


def _reply(function: Callable[..., Any], args: tuple) -> bytes:
    try:
        return cloudpickle.dumps((function(*args), None))
    except Exception as error:
        try:
            pickle.loads(reply := cloudpickle.dumps((None, error)))
        except Exception:
            reply = pickle.dumps((None, RuntimeError(repr(error))))
        return reply

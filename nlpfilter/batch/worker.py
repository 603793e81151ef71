"""A process that runs one task after another, and that is ended when a task passes a limit.

It is a plain subprocess: `multiprocessing` would import the caller's main module again, and cannot
start a child from inside a Dask worker.
"""

import contextlib
import faulthandler
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any

import psutil

from nlpfilter.batch.attempt import Stage, Task, attempt
from nlpfilter.batch.rows import Row

_POLL_SECONDS = 0.05
_GIB = 2**30
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "RAYON_NUM_THREADS",
)


class Worker:
    """The parent's handle on one worker process."""

    def __init__(self, core: int | None = None) -> None:
        # Before any import, since libraries count the cores when they load.
        pinning = "" if core is None else f"import os; os.sched_setaffinity(0, [{core}]); "
        environment = {
            **dict.fromkeys(THREAD_VARIABLES, "1"),
            **os.environ,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        }
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = psutil.Popen(
            [sys.executable, "-P", "-c", f"{pinning}from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            env=environment,
            # Ctrl-C must not reach a solver, whose early stop would be stored as a result.
            start_new_session=True,
        )
        self._messages = _receive(self._process.stdout, at_end=self._process.stdout.close)

    def run(self, task: Task) -> Row:
        """Return the task's row, whatever happens to the process."""
        stage, row = Stage.SETUP, Row(task.problem, task.solver, "CRASHED")
        self._output.seek(0)
        self._output.truncate()
        with contextlib.suppress(OSError):  # If it has died, the end of its messages says so.
            _send(self._process.stdin, task)
        began = time.monotonic()
        while stage is not Stage.DONE:
            with contextlib.suppress(queue.Empty):
                message = self._messages.get(timeout=_POLL_SECONDS)
                if message is None:
                    return self._fail(row, "CRASHED", f"{self._cause()} while {stage.value}")
                (stage, row), began = message, time.monotonic()
                continue
            elapsed, limit = time.monotonic() - began, task.settings.memory_limit
            ended = replace(row, time=elapsed) if stage is Stage.SOLVE else row
            if elapsed > _seconds(stage, task):
                return self._fail(ended, "TIMEOUT", f"ended after {elapsed:.0f} s of {stage.value}")
            if self.memory() > limit:
                return self._fail(ended, "OUT_OF_MEMORY", f"over {limit:g} GiB while {stage.value}")
        return row

    def memory(self) -> float:
        """Resident memory in GiB."""
        try:
            return self._process.memory_info().rss / _GIB
        except psutil.Error:
            return 0.0

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        """End the process, and any compiler that it has started. Any thread may call this."""
        with contextlib.suppress(psutil.Error):
            for process in [self._process, *self._process.children(recursive=True)]:
                process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        self._output.close()
        with contextlib.suppress(OSError):
            self._process.stdin.close()

    def _fail(self, row: Row, status: str, message: str) -> Row:
        self.close()
        return replace(row, status=status, message=message)

    def _cause(self) -> str:
        with contextlib.suppress(psutil.TimeoutExpired):
            self._process.wait(timeout=5)
        code = int(self._process.returncode or 0)
        cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        self._output.seek(max(0, self._output.seek(0, os.SEEK_END) - 300))
        lines = self._output.read().decode(errors="replace").strip().splitlines()
        return f"{cause} ({lines[-1].strip()})" if lines else str(cause)


class Pool:
    """Workers for any number of threads. Each is reused, since importing JAX takes a second."""

    def __init__(self, core: int | None = None) -> None:
        self._core = core
        self._lock = threading.Lock()
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()
        self._closed = False

    def run(self, task: Task) -> Row:
        with self._lock:
            if self._closed:
                raise RuntimeError("the batch has ended")
            while self._idle and not self._idle[-1].alive:
                self._idle.pop().close()
            worker = self._idle.pop() if self._idle else Worker(self._core)
            self._busy.add(worker)
        row = worker.run(task)
        # What earlier problems left behind must not bring a later one near the limit.
        reusable = worker.alive and worker.memory() < task.settings.memory_limit / 2
        with self._lock:
            self._busy.remove(worker)
            if reusable and not self._closed:
                self._idle.append(worker)
            else:
                worker.close()
        return row

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for worker in self._busy:
                worker.kill()
            while self._idle:
                self._idle.pop().close()


def serve() -> None:
    """The worker's main function: tasks come on standard input, and rows go to standard output."""
    tasks, rows = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # A problem that reads or prints must not disturb those two streams.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    for task in iter(_receive(tasks, at_end=lambda: os._exit(0)).get, None):
        for stage, row in attempt(task):
            _send(rows, (stage, row))
            # If the parent is killed while native code hangs here, nothing else would end us.
            faulthandler.dump_traceback_later(min(_seconds(stage, task) + 30, 1e6), exit=True)
        faulthandler.cancel_dump_traceback_later()


def _seconds(stage: Stage, task: Task) -> float:
    return task.settings.deadline if stage is Stage.SOLVE else task.settings.setup_limit


def _send(stream: IO[bytes], message: Any) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _receive(stream: IO[bytes], at_end: Callable[[], None]) -> queue.SimpleQueue[Any]:
    """Read a stream's messages into a queue, in the background. None marks its end."""
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read() -> None:
        try:
            with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
                while True:
                    messages.put(pickle.load(stream))
        finally:
            messages.put(None)
            at_end()

    threading.Thread(target=read, daemon=True).start()
    return messages

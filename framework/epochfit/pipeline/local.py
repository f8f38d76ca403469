"""Worker processes on this machine."""

import mmap
import os
import pickle
import signal
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass
from multiprocessing.reduction import DupFd
from tempfile import TemporaryFile
from typing import Any, Self

from loky import BrokenProcessPool, ProcessPoolExecutor

from epochfit.pipeline.parcel import Parcel
from epochfit.pipeline.workers import Task

# Set before the libraries load, these save each worker from starting a thread for every core.
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)

# A worker's only way to keep something between tasks. It is never set in the parent.
_parcel: Parcel


@dataclass(frozen=True)
class _Inherited:
    """An open file of the parent's, which a process inherits as it starts."""

    descriptor: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _read_parcel, (DupFd(self.descriptor),)


def _read_parcel(inherited: Any) -> Any:
    # The workers share the file's position, which a map does not use.
    with (
        open(inherited.detach(), "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as contents,
    ):
        return pickle.loads(contents)


class LocalPool:
    """Up to `size` processes, started as they are needed.

    Each has an executor to itself, because a death fails all of an executor's tasks, and would
    hide which of them was the cause.

    The job reaches them in a file with no name. The pipe that starts a process would block the
    parent for ever, if that process died before it had read more than the pipe holds.
    """

    deaths: tuple[type[BaseException], ...] = (BrokenProcessPool,)

    def __init__(self, job: Any, size: int) -> None:
        parcel = Parcel.wrap(job)
        self._file = TemporaryFile()  # noqa: SIM115, as `__exit__` closes it
        pickle.dump(parcel, self._file)
        self._file.flush()
        self._size = size
        self._latest: dict[ProcessPoolExecutor, Future[Any]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        for executor in self._latest:
            executor.shutdown(wait=bool(failure), kill_workers=bool(failure))
        self._file.close()

    def capacity(self) -> int:
        return self._size

    def submit(self, task: Task, item: Any) -> Future[Any]:
        idle = (executor for executor, future in self._latest.items() if future.done())
        arguments = _Inherited(self._file.fileno()), os.getpid()
        executor = next(idle, None) or ProcessPoolExecutor(
            1, initializer=_start, initargs=arguments, env=ONE_THREAD
        )
        try:
            future = self._latest[executor] = executor.submit(_apply, task, item)
        except BrokenProcessPool:
            del self._latest[executor]
            executor.shutdown()
            return self.submit(task, item)
        return future


def _start(parcel: Parcel, parent: int) -> None:
    global _parcel
    _parcel = parcel
    # Ctrl-C reaches the whole process group; the parent alone should answer it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _apply(task: Task, item: Any) -> Any:
    return _parcel.apply(task, item)

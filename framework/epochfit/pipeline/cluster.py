"""Workers of a Dask distributed scheduler."""

import time
import warnings
from concurrent.futures import Future
from typing import Any, Self

from epochfit.pipeline.parcel import Parcel
from epochfit.pipeline.workers import PATIENCE, Task, WorkerError
from epochfit_registry import InputError

# One task running and one waiting, so that no thread idles for a round trip.
TASKS_PER_THREAD = 2


class DaskPool:
    """Whatever workers the scheduler at `address` has, now or later."""

    def __init__(self, job: Any, address: str) -> None:
        try:
            from distributed import Client, KilledWorker
        except ImportError:
            raise InputError(
                "A scheduler needs Dask, which is not installed. Install epochfit[dask]."
            ) from None
        parcel = Parcel.wrap(job)
        self.deaths: tuple[type[BaseException], ...] = (KilledWorker,)
        try:
            self._client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at '{address}': {error}") from None
        self._executor = self._client.get_executor(pure=False)
        # The result of a task, unlike scattered data, can be made again when its holders die.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._parcel = self._client.submit(_hold, parcel, pure=False)
        self._threads, self._counted = self._count_threads(), time.monotonic()
        if not self._threads:
            warnings.warn(f"{address} has no workers yet; waiting for them.", stacklevel=2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def capacity(self) -> int:
        if time.monotonic() - self._counted > PATIENCE:
            self._threads, self._counted = self._count_threads(), time.monotonic()
        return TASKS_PER_THREAD * max(self._threads, 1)

    def submit(self, task: Task, item: Any) -> Future[Any]:
        if self._client.status != "running" or self._parcel.cancelled():
            raise WorkerError("The scheduler was lost, or cancelled the run.")
        return self._executor.submit(Parcel.apply, self._parcel, task, item)

    def _count_threads(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except (OSError, RuntimeError) as error:
            raise WorkerError(f"The scheduler was lost: {error}") from None


def _hold(parcel: Parcel) -> Parcel:
    return parcel

"""One writer at a time in an output folder."""

import errno
import fcntl
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from epochfit_registry import InputError

LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other writers out. The system drops the lock when this process dies."""
    with (folder / LOCK).open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"{folder} is in use by another run. Wait for it, or choose another folder."
                ) from None
            warnings.warn(
                f"{folder} cannot be locked ({error.strerror}), so nothing keeps a second run out.",
                stacklevel=1,
            )
        yield

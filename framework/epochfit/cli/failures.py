"""How errors and warnings reach the terminal: a message and an exit status, no traceback."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click

STOPPED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # The shells' 128 + SIGINT.
TERMINATED = 143  # Likewise, 128 + SIGTERM.


class Commands(click.Group):
    """A group whose commands explain the failures that a user can mend."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings(), _exiting_on_sigterm():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except KeyboardInterrupt:
            _fail(INTERRUPTED, "Interrupted. Give the same command to go on.")
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            _explain(error)
            raise


@contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """Let a command that `kill` or a batch system stops remove its half-written files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    former = signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, former)


def _explain(error: Exception) -> None:
    """Exit with a message, unless `error` is a bug, whose traceback is wanted."""
    from epochfit.pipeline.workers import WorkerError
    from epochfit.store.writing import NO_ROOM
    from epochfit_registry import InputError

    if isinstance(error, InputError):
        _fail(BAD_INPUT, *error.problems)
    if isinstance(error, WorkerError):
        _fail(STOPPED, f"{error} Finished batches are kept; give the same command to go on.")
    if isinstance(error, MemoryError):
        _fail(STOPPED, f"Out of memory. {error}".strip())
    if isinstance(error, OSError):
        if error.errno and error.errno in NO_ROOM:
            _fail(
                STOPPED,
                f"The disk is full, or a quota is used up ({os.strerror(error.errno)}). What "
                "was finished is kept; make room, and give the same command to go on.",
            )
        _fail(BAD_INPUT, f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)


def _fail(status: int, *problems: str) -> NoReturn:
    for problem in problems:
        click.echo(f"error: {problem}", err=True)
    raise click.exceptions.Exit(status)

"""What a worker would receive, made without harm to the original."""

import io
import pickle
from types import FunctionType
from typing import Any

import cloudpickle


def as_received(value: Any) -> Any:
    """A copy of `value` by way of a pickle. Raises whatever sending it to a worker would.

    Classes and functions are not copied. To load a notebook's class in the process that defined it
    replaces its methods with ones that no longer see the notebook's variables change.
    """
    cloudpickle.dumps(value)
    kept: list[Any] = []

    class Sender(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, type | FunctionType):
                return None
            kept.append(part)
            return len(kept) - 1

    class Receiver(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return kept[index]

    stream = io.BytesIO()
    Sender(stream).dump(value)
    return Receiver(io.BytesIO(stream.getvalue())).load()

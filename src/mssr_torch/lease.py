"""Borrowing a setting of the whole process, safely from several threads at once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")


class Lease(Generic[T]):
    """A context that the first of several overlapping users enters and the last one leaves.

    If each saved and restored the setting itself, the second would save, and so leave behind, the first's change.
    """

    def __init__(self, context: Callable[[], AbstractContextManager[T]]) -> None:
        self._context = context
        self._lock = threading.Lock()
        self._users = 0
        self._stack = ExitStack()

    @contextmanager
    def held(self) -> Iterator[T]:
        with self._lock:
            if not self._users:
                self._value = self._stack.enter_context(self._context())
            self._users += 1
        try:
            yield self._value
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()

"""Lending a solver the processes that all work on one window, without its knowing how they were started."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

from torch import Tensor


class Team(Protocol):
    """This process's ``rank`` among ``size`` that make the same calls."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def add_up(self, tensors: list[Tensor]) -> None:
        """Replace each tensor by its sum over the processes."""


class _Alone:
    rank = 0
    size = 1

    def add_up(self, tensors: list[Tensor]) -> None:
        pass


_team = ContextVar[Team | None]("team", default=None)


def team() -> Team:
    return _team.get() or _Alone()


@contextmanager
def among(processes: Team) -> Iterator[None]:
    """Within the block, ``team`` is these processes."""
    token = _team.set(processes)
    try:
        yield
    finally:
        _team.reset(token)

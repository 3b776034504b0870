"""Where a fit has got to, for a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

#: Is told the name of the stage, and the estimated share of the fit that is done.
Listener = Callable[[str, float], None]


@dataclass
class _Part:
    name: str
    end: float
    steps: int


class Agenda:
    """A recipe divides what is left into parts. Searches stop when they stop gaining, so the shares are estimates."""

    def __init__(self, listeners: Sequence[Listener] = ()) -> None:
        self.listeners = listeners
        self.done = 0.0
        self._parts = [_Part("fitting", 1.0, 40)]

    @property
    def current(self) -> str:
        """The name of the innermost part."""
        return self._parts[-1].name

    @contextmanager
    def part(self, name: str, share: float, steps: int = 10) -> Iterator[None]:
        """A block that takes ``share`` of what is left of the one around it, in about that many steps."""
        part = _Part(name, self.done + share * (self._parts[-1].end - self.done), steps)
        self._parts.append(part)
        self._tell(name)
        try:
            yield
        finally:
            self.done = self._parts.pop().end

    def step(self, detail: str = "") -> None:
        """A pass of EM, or the like, has ended. Steps beyond the expected ones approach the part's end."""
        part = self._parts[-1]
        self.done += (part.end - self.done) / max(part.steps, 4)
        part.steps -= 1
        self._tell(f"{part.name}: {detail}" if detail else part.name)

    def _tell(self, name: str) -> None:
        for listener in self.listeners:
            listener(name, self.done)

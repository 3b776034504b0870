"""Markdown tables, and their places in the docs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from common import ROOT

from mssr_torch.files import write_text

PAGES = ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))
#: A page gets a table between these two comments.
MARKED = re.compile(r"(<!-- table: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


@dataclass(frozen=True)
class Table:
    """``name`` is that of its mark. Floats get three decimals."""

    name: str
    header: Sequence[object]
    rows: Sequence[Sequence[object]]

    def __str__(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        if any(len(cells) != len(self.header) for cells in lines):
            raise ValueError(f"a row of the table {self.name!r} does not match its header")
        return "\n".join("| " + " | ".join(map(_cell, cells)) + " |" for cells in lines)

    @property
    def is_complete(self) -> bool:
        return not re.search(r"\bnan\b", str(self))


def _cell(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def percent(share: float) -> str:
    return f"{share:.0%}"


def figure(value: float) -> str:
    """To three significant digits."""
    return f"{value:#.3g}".rstrip(".") if value < 1000 else f"{value:.0f}"


def with_tables(text: str, tables: dict[str, str]) -> str:
    """A page's text, with each of the named tables at its mark."""

    def replaced(found: re.Match[str]) -> str:
        return f"{found[1]}\n{tables[found[2]]}\n\n{found[3]}" if found[2] in tables else found[0]

    return MARKED.sub(replaced, text)


def write_into(page: Path, tables: dict[str, str]) -> None:
    text = page.read_text(encoding="utf-8")
    if (changed := with_tables(text, tables)) != text:
        write_text(page, changed)

"""A folder that holds several layers of one product, with a file for each layer and date."""

import re
from collections import Counter
from itertools import takewhile
from pathlib import Path

from mssr_torch.surfaces.dates import date_in_name

_SEPARATORS = re.compile(r"[\W_]+")
# A run of this many digits is the time of processing, or an order's number, and differs from file to file.
_STAMP = re.compile(r"\d{6,}")


class Layers:
    """Files by what is left of their names without the date.

    Attributes:
        files: for each layer, under the words that tell it from the others.
        dates: each file's date as it is written; empty if it has none.
    """

    def __init__(self, names: dict[Path, Path]) -> None:
        """From each file to its name within the folder."""
        self.dates = {file: date_in_name(name.as_posix()) for file, name in names.items()}
        self._words = {file: self._words_of(name, self.dates[file]) for file, name in names.items()}
        patterns = sorted(set(self._words.values()))
        start = _n_shared(patterns)
        end = _n_shared([pattern[start:][::-1] for pattern in patterns])
        self.files: dict[str, list[Path]] = {}
        for file, words in self._words.items():
            own = words[start : len(words) - end] or words
            self.files.setdefault("_".join(own), []).append(file)

    @staticmethod
    def _words_of(name: Path, date: str) -> tuple[str, ...]:
        text = name.with_suffix("").as_posix()
        return tuple(filter(None, _SEPARATORS.split(_STAMP.sub(" ", text.replace(date, " ") if date else text))))

    def are_mixed(self, files: list[Path]) -> bool:
        """Whether these files are no single series: two layers share most dates, or a few files have none."""
        if len({self._words[file] for file in files}) < 2:
            return False
        counts = Counter(self.dates[file] for file in files)
        n_undated = counts.pop("", 0)
        if n_undated:
            return len(counts) > n_undated
        n_layers = len({self._words[file] for file in files})
        return 1 < len(counts) <= 0.75 * len(files) and n_layers <= 2 * max(counts.values())

    def select(self, wanted: object) -> list[Path]:
        """The files of the layer of that name, or else those whose names hold its words but not all do."""
        words = "_".join(filter(None, _SEPARATORS.split(str(wanted)))).casefold()
        for name, files in self.files.items():
            if name.casefold() == words and len(self.files) > 1:
                return files
        found = [file for file, own in self._words.items() if f"_{words}_" in f"_{'_'.join(own).casefold()}_"]
        return found if len(found) < len(self._words) else []


def _n_shared(patterns: list[tuple[str, ...]]) -> int:
    """How many of their first words all have in common."""
    return len(list(takewhile(lambda words: len(set(words)) == 1, zip(*patterns, strict=False))))

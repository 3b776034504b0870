"""``data.covariates`` and ``data.adjust_for`` of clusters: the columns of a table that describe its subjects."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.headers import find_column
from mssr_torch.data.readers.numbers import NOT_AVAILABLE, holds_numbers, parse_numbers
from mssr_torch.data.writers.estimates import writer_of
from mssr_torch.data.writers.tables import TableWriter, WideWriter
from mssr_torch.errors import InputError
from mssr_torch.inputs.sentinels import check_for_sentinels, is_sentinel
from mssr_torch.inputs.subjects import per_subject
from mssr_torch.surfaces import Data, Surfaces

# These mean a gap among numbers, but are categories among words.
_CATEGORIES = {"none", "nil", "-", "ice", "dis"}


def with_subjects(path: Path, options: ReadOptions, data: Data) -> Data:
    """The data with those columns, in a row a subject."""
    form = writer_of(data)
    if isinstance(form, TableWriter):
        rows = form.frame.iloc[form.used]
        subject = pd.Index(data.names).get_indexer(form.table.ids)[form.table.index]
    elif isinstance(form, WideWriter) and form.by_row:
        rows = form.frame
        subject = np.arange(len(rows))
    else:
        raise InputError(
            f"the covariates of clusters are columns of a table with a visit or a subject a row: not {path}"
        )
    columns = {}
    for name in options.subject_columns:
        cells = rows.iloc[:, find_column(list(rows.columns), name, "a covariate", path)].rename(name)
        column = _parsed(cells, getattr(form.target, "delimiter", ","), options, path)
        columns[name] = per_subject(column, subject, data)
    return replace(data, subjects=pd.DataFrame(columns))


def _parsed(cells: pd.Series, delimiter: str, options: ReadOptions, path: Path) -> pd.Series:
    """As numbers if most are such, and otherwise as categories."""
    if pd.api.types.is_numeric_dtype(cells):
        numbers = cells.to_numpy(float, na_value=np.nan)
    else:
        text = cells.astype("string").fillna("").replace(options.missing_words, "")
        is_missing = text.str.casefold().isin(NOT_AVAILABLE - _CATEGORIES)
        if not holds_numbers(text[~is_missing]) or text.str.match("[<>]").any():
            return cells.mask(is_missing)
        found = parse_numbers(
            text.to_numpy(object)[:, None],
            delimiter,
            options.decimal,
            lambda row, _: f"{path}, line {cells.index[row]}, column {cells.name}",
        )
        numbers = found[0][:, 0]
    if options.sentinel is None:
        alone = Data(Surfaces(np.zeros(len(numbers)), numbers))
        check_for_sentinels(alone, f"the column {cells.name}", "data.sentinel", are_pictures=True)
    return pd.Series(np.where(is_sentinel(numbers, options.codes), np.nan, numbers), name=cells.name)

"""The covariates of subjects, as users hold them, and as the columns of numbers that a mixture takes."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from mssr_torch.errors import InputError
from mssr_torch.inputs.labels import aligned
from mssr_torch.surfaces import Data

MAX_CATEGORIES = 30


def table_of(given: Any, data: Data, key: str) -> pd.DataFrame:
    """A row for each subject, from the names of columns in the data, or from a frame, a Series or an array."""
    rows = pd.RangeIndex(len(data))
    if given is None:
        return pd.DataFrame(index=rows)
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        return pd.DataFrame({name: _column(data, name) for name in given}, rows)
    if type(given).__module__.startswith("polars"):
        given = given.to_frame().to_dict() if not hasattr(given, "columns") else given.to_dict()
        given = {name: column.to_numpy() for name, column in given.items()}
    table = pd.DataFrame(given.detach().cpu().numpy() if isinstance(given, torch.Tensor) else given)
    if data.id_name in table.columns:
        table = table.set_index(data.id_name)
    table = table.rename(columns=lambda name: name if isinstance(name, str) else f"{key}_{name}")
    if isinstance(given, pd.Series | pd.DataFrame) and data.ids is not None:
        positions = aligned(pd.Series(np.arange(len(table)), table.index), pd.Index(data.ids), key)
        table = table.iloc[positions.to_numpy()]
    if len(table) != len(data):
        raise InputError(f"{key} has {len(table)} rows, but there are {len(data)} subjects")
    return table.set_axis(rows)


def _column(data: Data, name: str) -> pd.Series:
    if data.subjects is not None and name in data.subjects:
        return data.subjects[name]
    form = data.form.plain
    if name not in getattr(form, "frame", ()) or not hasattr(form, "table"):
        raise InputError(f"X has no column {name!r}: add it, or pass the covariates as a frame with a row a subject")
    return per_subject(form.frame[name], form.table.index, data)


def per_subject(column: pd.Series, subject: np.ndarray, data: Data) -> pd.Series:
    """From a column and the subject of each of its rows. A subject's value may stand in any of them."""
    by_subject = column.groupby(subject)
    if (changes := by_subject.nunique() > 1).any():
        raise InputError(
            f"the covariate {column.name} changes within {data.id_name} {data.names[changes.idxmax()]}: give each "
            "subject one value, such as that of its first visit"
        )
    return by_subject.first().reindex(range(len(data)))


class Coding(NamedTuple):
    """How a table of subjects becomes numbers."""

    categories: dict[str, list[Any] | None]  # of each covariate, the reference first; None for one of numbers
    covariates: list[str]
    adjust_for: list[str]

    @classmethod
    def of(cls, covariates: pd.DataFrame, adjust_for: pd.DataFrame) -> tuple["Coding", pd.DataFrame]:
        """With the two tables as one."""
        for name in covariates.columns.intersection(adjust_for.columns):
            if not covariates[name].equals(adjust_for[name]):
                raise InputError(f"covariates and adjust_for both have a column {name}, but with other values")
        table = covariates.join(adjust_for.drop(columns=covariates.columns, errors="ignore"))
        coding = cls({name: _categories(table[name]) for name in table}, list(covariates), list(adjust_for))
        numbers = coding.numbers(table)
        for names in coding.covariates, coding.adjust_for:
            _check_independent(numbers.iloc[:, coding.columns(names)].dropna())
        return coding, table

    def terms(self, name: str) -> list[str]:
        """The names of a covariate's columns of numbers."""
        categories = self.categories[name]
        return [name] if categories is None else [f"{name}={category}" for category in categories[1:]]

    @property
    def all_terms(self) -> list[str]:
        return [term for name in self.categories for term in self.terms(name)]

    def columns(self, names: list[str]) -> list[int]:
        """Where some covariates stand among the ``numbers``."""
        return [self.all_terms.index(term) for name in names for term in self.terms(name)]

    def numbers(self, table: pd.DataFrame) -> pd.DataFrame:
        """With a column of 0 and 1 for each category but the reference, and NaN where a covariate is not known."""
        columns: dict[str, pd.Series] = {}
        for name, categories in self.categories.items():
            if name not in table:
                raise InputError(f"the model was fitted with the covariate {name}, which these covariates lack")
            given = table[name].astype(object).where(table[name].notna() & table[name].astype(object).ne(""), np.nan)
            is_known = pd.to_numeric(given, errors="coerce").notna() if categories is None else given.isin(categories)
            for value in given[given.notna() & ~is_known][:1]:
                raise InputError(f"the covariate {name} is {value!r}, but the model knows {categories or 'numbers'}")
            values = [given] if categories is None else [given.eq(own).where(is_known) for own in categories[1:]]
            columns |= dict(zip(self.terms(name), values, strict=True))
        return pd.DataFrame(columns).astype(float)

    def attach(self, data: Data, table: pd.DataFrame) -> Data:
        surfaces = data.source.take(torch.arange(len(data)))
        return replace(data, source=surfaces.with_covariates(self.numbers(table).to_numpy()))


def _categories(column: pd.Series) -> list[Any] | None:
    """Those that occur: in a Categorical's own order, and otherwise sorted."""
    if column.dtype.kind in "mM":
        raise InputError(f"the covariate {column.name} holds times: give it as a number, such as of years")
    known = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = known.cat.remove_unused_categories().cat.categories.tolist()
    elif pd.api.types.is_numeric_dtype(known.infer_objects()):
        return None
    else:
        found = sorted(set(known.tolist()) - {""}, key=str)
    if not 1 < len(found) <= MAX_CATEGORIES:
        raise InputError(
            f"the covariate {column.name} has {len(found)} categories, such as {found[:3]}, but needs 2 to "
            f"{MAX_CATEGORIES}. If it is a quantity, give it as numbers"
        )
    return found


def _check_independent(numbers: pd.DataFrame) -> None:
    """Of the subjects that have them all."""
    centred = ((numbers - numbers.mean()) / numbers.std()).fillna(0).to_numpy()
    for k, name in enumerate(numbers):
        if len(numbers) < 2 or np.linalg.matrix_rank(centred[:, : k + 1], 1e-6 * len(numbers) ** 0.5) <= k:
            raise InputError(
                f"the covariate {name} is constant, or follows from the others, among the {len(numbers)} subjects "
                "that have all the covariates: leave it out"
            )

"""What the estimators that fill gaps share: asking a posterior about every surface."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

import torch
from sklearn.base import TransformerMixin
from torch import Tensor

from mssr_torch.errors import InputError, warn_unused
from mssr_torch.estimators import windows
from mssr_torch.estimators.alike import holding
from mssr_torch.estimators.answers import Answers, AtSites
from mssr_torch.estimators.base import SurfaceEstimator
from mssr_torch.estimators.inputs import Input, settled
from mssr_torch.estimators.other_times import extended
from mssr_torch.estimators.windows import Question
from mssr_torch.limits import check_memory
from mssr_torch.models.posterior import shortlist
from mssr_torch.numerics.context import own_numerics
from mssr_torch.selection.leads import FirstLeadSpreads, lead_spreads
from mssr_torch.selection.screening import screen
from mssr_torch.surfaces import Source, Times
from mssr_torch.surfaces.sources import WithErrors, checksum, digest
from mssr_torch.training.batches import Block

E = TypeVar("E", bound="FillingEstimator")


@dataclass(kw_only=True, eq=False, repr=False)
class FillingEstimator(TransformerMixin, SurfaceEstimator):
    _goal = "impute"
    _lead_spreads = staticmethod(lead_spreads)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit_timed(self, X: Any, y: Any, times: Any, errors: Any = None) -> Input:
        given = self._read(X, fitted=False).at(times)
        self._fit(self._with_errors(X, given, errors, fitted=False), y)
        own = given.layout.about.times if times is not None or given.shape is not None else None  # of a plain array
        self._training_times = None if own is None else (checksum(given.source), own)
        return given

    def _timed(self, X: Any, times: Any, errors: Any = None) -> Input:
        """The training array itself needs no times a second time."""
        given = self._read(X).at(times)
        known = getattr(self, "_training_times", None)
        if known and given.layout.about.times is None and known[0] == checksum(given.source):
            given = given.at(known[1])
        if times is not None and not known and not self.model_.relates_dates:
            warn_unused("the times are not used: the model was fitted to independent surfaces")
        if errors is not None and not self.model_.uses_errors:
            warn_unused("the errors are not used: the model was fitted without any, and is of a kind that takes none")
        return self._with_errors(X, given, errors)

    def _read_alike(self, X: Any, given: Input, values: Any, name: str, fitted: bool = True) -> Source:
        """The source of other values at the places of X."""
        return self._read(holding(X, values, self.columns, given.layout.covariates, name), fitted).source

    def _with_errors(self, X: Any, given: Input, errors: Any, fitted: bool = True) -> Input:
        if errors is None:
            return given
        known = float(errors) if isinstance(errors, Real) else self._read_alike(X, given, errors, "the errors", fitted)
        return replace(given, source=settled(WithErrors(given.source, known)))

    def _usable_times(self, given: Input) -> Times | None:
        return given.layout.about.times if self.model_.relates_dates else None

    def _responsibilities(self, block: Block) -> Tensor:
        if self.model_.n_components == 1:
            return block.design.values.new_ones(len(block.design), 1).double()
        joint = self._joint(block)
        if self.assignment == "hard":
            return torch.nn.functional.one_hot(joint.argmax(1), joint.shape[1]).double()
        return shortlist(joint)

    def _answer(self, question: Question, block: Block) -> Tensor:
        posterior = self.model_.condition(block.design, responsibilities=self._responsibilities(block))
        return question(posterior, block.positions)

    def _ask(self, given: Input, y: Any, question: Question, folder: Path | None = None) -> Any:
        """The answer for each row of X: by minibatches, or by windows if the model solves surfaces together."""
        times = self._usable_times(given)
        size = self.model_.window_size(with_times=times is not None)
        if size is None:
            return self._map(given, partial(self._answer, question), y)
        self._labels(given, y)  # which refuses any
        about = given.layout.about
        bounds = [own.bounds for own in (about, *about.channels)]
        asked = repr((self.calibration_, self.clip, bounds, self.model_.link.spec())) + digest(given.source.sites)
        series = windows.Series(self.model_, given.source, times, size)
        return windows.fill(series, question, folder, self.devices, self.verbose, asked)

    def _ask_at_once(self, given: Input, y: Any, question: Question) -> Tensor:
        """``_ask``, with one posterior for a whole series, since its windows' draws must go on from each other."""
        if (usable := self._usable_times(given)) is None:
            return self._map(given, partial(self._answer, question), y)
        self._labels(given, y)
        rows = torch.arange(len(given.source))
        with torch.no_grad(), own_numerics():
            return question(self.model_.condition(given.source.take(rows), usable), rows)

    def _screened(self, given: Input) -> tuple[Input, Tensor | None]:
        """For a model that was fitted without spikes: X without its own, and (n, u) where they were."""
        if not self.calibration_.get("screened"):
            return given, None
        source, spikes = screen(given.source, given.layout.about, self.model_.link)
        return replace(given, source=source), spikes

    def _answers(self, given: Input, points: Tensor, spikes: Tensor | None = None) -> Answers:
        return Answers(self.model_, self.calibration_, given.layout.about, self.clip, points.double(), spikes)

    def _at_sites(self, given: Input) -> tuple[Input, Answers, Tensor]:
        """X without its spikes, answers at those of its sites that lie in the model's domain, and (u,) which do."""
        inside = self.model_.basis.contains(given.source.sites)
        screened, spikes = self._screened(given)
        answers = self._answers(given, given.source.sites[inside], None if spikes is None else spikes[:, inside])
        return screened, answers, inside

    def _at_points(
        self,
        given: Input,
        y: Any,
        points: Tensor,
        wanted: Times | None,
        with_std: bool,
        covariates: Tensor | None = None,
    ) -> tuple[Tensor, ...]:
        """The layers of a ``Fill`` at (q, dim) points, or its mean alone: for X's surfaces, or at the wanted times."""
        check_memory(48 * len(wanted or given.source) * len(points), "the result", "ask for fewer points or times")
        given = self._screened(given)[0]
        rows = torch.arange(len(given.source))
        answers = replace(self._answers(given, points), covariates=covariates)
        if wanted is not None:
            if y is not None:
                raise InputError("labels cannot be given together with other times")
            if not self.model_.relates_dates:
                warn_unused("the model takes dates as independent, so a new one gets its mean; time=True relates them")
            with torch.no_grad(), own_numerics():
                given, rows, spreads = extended(given, wanted, self.model_, self._lead_spreads if with_std else None)
            answers = replace(answers, lead_spreads=spreads)
        return self._ask(given, y, answers.fill if with_std else answers.mean)[rows].unbind(1)

    def _fill(self, given: Input, y: Any, with_std: bool = True, folder: Path | None = None) -> Any:
        screened, answers, inside = self._at_sites(given)
        return self._ask(
            screened, y, AtSites(answers.fill if with_std else answers.mean, given.source, inside, 1), folder
        )

    @staticmethod
    def _check_room(given: Input, n_layers: int) -> None:
        size = 24 * n_layers * len(given.source) * len(given.source.sites)
        check_memory(size, "the result", "pass fewer surfaces at a time, or use predict_at")

    @staticmethod
    def _layers(given: Input, results: Any) -> tuple[Tensor, ...]:
        return results[torch.arange(len(given.source))].unbind(1)


def calibrating_once(estimator: E) -> E:
    """A copy for forecasts from later and later origins of one record, which share the first one's calibration."""
    other = copy.copy(estimator)
    other._lead_spreads = FirstLeadSpreads()
    return other

"""The predictor of missing values."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from mssr_torch.errors import InputError, warn_unused
from mssr_torch.execution.batches import Block, computing_on
from mssr_torch.limits import check_memory
from mssr_torch.models import Posterior, SurfaceModel
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.posterior import shortlist
from mssr_torch.plain import state_of
from mssr_torch.predictors import windows
from mssr_torch.predictors.answers import Answers, AtSites
from mssr_torch.predictors.base import Predictor
from mssr_torch.predictors.other_times import extended
from mssr_torch.predictors.regions import RegionalMeans
from mssr_torch.predictors.windows import Question
from mssr_torch.selection.calibration import Calibration
from mssr_torch.selection.leads import LeadSpreads, lead_spreads
from mssr_torch.selection.screening import screen
from mssr_torch.surfaces import Described, Description, Source, Surfaces, Times
from mssr_torch.surfaces.sources import digest
from mssr_torch.surfaces.tensors import TensorForm


class FillPredictor(Predictor):
    """From surfaces with gaps to the same surfaces filled.

    Its other methods serve the imputer's. They take the data, and (n,) class numbers or None. Their results have a
    row for each surface, and then a layer for each thing that was asked.

    Attributes:
        clip: whether fills stay within the data's bounds.
        assignment: ``"soft"`` averages over a mixture's components, and ``"hard"`` takes the likeliest.
    """

    kind = "fills"
    _options: ClassVar[tuple[str, ...]] = ("clip", "assignment")
    clip = True
    assignment = "soft"

    def __init__(
        self, model: SurfaceModel, form: TensorForm | None, about: Description, calibration: Calibration
    ) -> None:
        super().__init__(form, about, calibration)
        self.model = model
        #: Calibrates forecasts by their lead.
        self.lead_spreads: LeadSpreads = lead_spreads
        self.share_form()

    @classmethod
    def _around(cls, state: Mapping[str, Tensor]) -> Predictor:
        return cls(SurfaceModel.from_state(state_of(state, "model.")), None, Description(), {})

    def updated(self, model: SurfaceModel, source: Source, labels: Tensor) -> Self:
        """With a model that has learned from further surfaces."""
        other = copy.copy(self)
        other.model = model
        return other

    def _answer(self, x: Tensor | Surfaces, data: Described) -> Any:
        self._warn_of_no_times(data)
        filled = self.fill(data, None, with_std=False)[torch.arange(len(data.source))][:, 0]
        if isinstance(x, Surfaces):
            return Surfaces.at_sites(filled, x.sites, x.grid)
        form = self.form or TensorForm(data.source.grid)
        # Readings outside the domain stay as they are, and so do those of stations that share a place.
        return form.shaped(filled.to(x.device), x).where(x.isnan(), x.to(filled.dtype))

    def _warn_of_no_times(self, data: Described) -> None:
        if self.model.relates_dates and data.description.times is None and len(data.source) > 1:
            warn_unused("x has no times, so its surfaces cannot inform each other; call predictor(x, times)")

    # Conditioning

    def _posterior(self, block: Block) -> Posterior:
        """Of surfaces that are taken one by one."""
        model = self.model
        if not isinstance(model, MixtureSSR):
            return model.condition(block.design)
        if model.n_components == 1:
            return model.condition(block.design, None, block.design.values.new_ones(len(block.design), 1).double())
        joint = model.joint_log_prob(block.design, block.label, exact=False)
        if self.assignment == "hard":
            likeliest = torch.nn.functional.one_hot(joint.argmax(1), joint.shape[1]).double()
            return model.condition(block.design, None, likeliest)
        return model.condition(block.design, None, shortlist(joint))

    def _by_minibatch(self, source: Source, labels: Tensor | None, question: Question) -> Tensor:
        return self.map(source, lambda block: question(self._posterior(block), block.positions), labels)

    def _usable_times(self, data: Described) -> Times | None:
        return data.description.times if self.model.relates_dates else None

    def _ask(self, data: Described, labels: Tensor | None, question: Question, folder: Path | None = None) -> Any:
        """The answer for each row: by minibatches, or by windows if the model solves surfaces together."""
        times = self._usable_times(data)
        size = self.model.window_size(with_times=times is not None)
        if size is None:
            return self._by_minibatch(data.source, labels, question)
        about = data.description
        bounds = [own.bounds for own in (about, *about.channels)]
        asked = repr(bounds) + digest(self.get_extra_state(), data.source.sites) if folder else ""
        series = windows.Series(self.model, data.source, times, size)
        return windows.fill(series, question, folder, self.resources.devices, self.resources.verbose, asked)

    def _ask_at_once(self, data: Described, labels: Tensor | None, question: Question) -> Tensor:
        """``_ask``, with one posterior for a whole series, since its windows' draws must go on from each other."""
        if (times := self._usable_times(data)) is None:
            return self._by_minibatch(data.source, labels, question)
        rows = torch.arange(len(data.source))
        with computing_on(data.source):
            return question(self.model.condition(data.source.take(rows), times), rows).to(data.source.sites.device)

    def _screened(self, data: Described) -> tuple[Described, Tensor | None]:
        """For a model that was fitted without spikes: the data without its own, and (n, u) where they were."""
        if not self.calibration.get("screened"):
            return data, None
        source, spikes = screen(data.source, data.description, self.model.link)
        return replace(data, source=source), spikes

    def _answers(self, data: Described, points: Tensor, spikes: Tensor | None = None) -> Answers:
        return Answers(self.model, self.calibration, data.description, self.clip, points.double().cpu(), spikes)

    def _at_sites(self, data: Described) -> tuple[Described, Answers, Tensor]:
        """The data without its spikes, answers at its sites that lie in the model's domain, and (u,) which do."""
        sites = data.source.sites.cpu()
        inside = self.model.basis.contains(sites)
        screened, spikes = self._screened(data)
        return screened, self._answers(data, sites[inside], None if spikes is None else spikes[:, inside]), inside

    # Answers at the data's own u sites

    def fill(self, data: Described, labels: Tensor | None, with_std: bool = True, folder: Path | None = None) -> Any:
        """(n, 3, u) as in ``Fill``, or (n, 1, u) the means alone. A series' windows may stay in a ``folder``."""
        screened, answers, inside = self._at_sites(data)
        question = AtSites(answers.fill if with_std else answers.mean, data.source, inside, 1)
        return self._ask(screened, labels, question, folder)

    def interval(self, data: Described, labels: Tensor | None, level: float) -> Any:
        """(n, 2, u) the ends between which a missing value lies with that probability."""
        screened, answers, inside = self._at_sites(data)
        reach = NormalDist().inv_cdf((1 + level) / 2)
        return self._ask(screened, labels, AtSites(partial(answers.interval, reach), data.source, inside, 2))

    def draws(self, data: Described, labels: Tensor | None, n_draws: int, seed: int) -> Tensor:
        """(n, n_draws, u) joint draws of the gaps."""
        screened, answers, inside = self._at_sites(data)
        draws = partial(answers.draws, n_draws, torch.Generator().manual_seed(seed))
        return self._ask_at_once(screened, labels, AtSites(draws, data.source, inside, n_draws))

    # Answers elsewhere

    def at_points(
        self,
        data: Described,
        labels: Tensor | None,
        points: Tensor,
        wanted: Times | None,
        with_std: bool,
        covariates: Tensor | None = None,
    ) -> Tensor:
        """``fill`` at (q, dim) points: for the data's own surfaces, or at the ``wanted`` times."""
        check_memory(48 * len(wanted or data.source) * len(points), "the result", "ask for fewer points or times")
        data = self._screened(data)[0]
        rows = torch.arange(len(data.source))
        answers = replace(self._answers(data, points), covariates=covariates)
        if wanted is not None:
            if labels is not None:
                raise InputError("labels cannot be given together with other times")
            if not self.model.relates_dates:
                warn_unused("the model takes dates as independent, so a new one gets its mean; time=True relates them")
            with computing_on(data.source):
                data, rows, spreads = extended(data, wanted, self.model, self.lead_spreads if with_std else None)
            answers = replace(answers, lead_spreads=spreads)
        return self._ask(data, labels, answers.fill if with_std else answers.mean)[rows]

    def regional_means(
        self,
        data: Described,
        labels: Tensor | None,
        sites: Tensor,
        column: Tensor,
        weights: Tensor,
        n_columns: int,
        seed: int | None,
    ) -> Any:
        """The means over regions, and with a ``seed`` their deviations. ``RegionalMeans`` describes the arguments."""
        answers = self._answers(data, data.source.sites[sites])
        question = RegionalMeans(answers, data.source, sites, column, weights, n_columns, seed)
        return self._ask(self._screened(data)[0], labels, question)

"""The predictor of missing values."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import Any, ClassVar, Self

import numpy as np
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
from mssr_torch.selection.screening import is_plausible, screen
from mssr_torch.surfaces import Data, Description, Source, Surfaces, Times
from mssr_torch.surfaces.sources import WithoutSites, digest
from mssr_torch.surfaces.tensors import TensorForm

# Coordinates that differ by less than this share of the stations' spacing were only rounded.
SAME_STATION = 0.005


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

    def _answer(self, x: Tensor | Surfaces, data: Data) -> Any:
        self._warn_of_no_times(data)
        filled = self.fill(data, None, with_std=False)[torch.arange(len(data.source))][:, 0]
        if isinstance(x, Surfaces):
            return Surfaces.at_sites(filled, x.sites, x.grid)
        form = self.form or TensorForm(data.source.grid)
        # Readings outside the domain stay as they are, and so do those of stations that share a place.
        return form.shaped(filled.to(x.device), x).where(x.isnan(), x.to(filled.dtype))

    def _warn_of_no_times(self, data: Data) -> None:
        if self.model.relates_dates and data.about.times is None and len(data.source) > 1:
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

    def _usable_times(self, data: Data) -> Times | None:
        return data.about.times if self.model.relates_dates else None

    def _ask(self, data: Data, labels: Tensor | None, question: Question, folder: Path | None = None) -> Any:
        """The answer for each row: by minibatches, or by windows if the model solves surfaces together."""
        times = self._usable_times(data)
        size = self.model.window_size(with_times=times is not None)
        if size is None:
            return self._by_minibatch(data.source, labels, question)
        about = data.about
        bounds = [own.bounds for own in (about, *about.channels)]
        asked = repr(bounds) + digest(self.get_extra_state(), data.source.sites) if folder else ""
        series = windows.Series(self.model, data.source, times, size)
        return windows.fill(series, question, folder, self.resources.devices, self.resources.verbose, asked)

    def _ask_at_once(self, data: Data, labels: Tensor | None, question: Question) -> Tensor:
        """``_ask``, with one posterior for a whole series, since its windows' draws must go on from each other."""
        if (times := self._usable_times(data)) is None:
            return self._by_minibatch(data.source, labels, question)
        rows = torch.arange(len(data.source))
        with computing_on(data.source):
            return question(self.model.condition(data.source.take(rows), times), rows).to(data.source.sites.device)

    def is_new_station(self, sites: Tensor) -> Tensor:
        """(u,) for a model of stations, which of (u, dim) sites lie at none of them."""
        known = self.calibration.get("stations")
        if known is None or sites.shape[1] < known.shape[1]:
            return torch.zeros(len(sites), dtype=torch.bool)
        from scipy.spatial import KDTree

        points, asked = (
            self.model.basis.plane.chart(own[:, : known.shape[1]].detach().cpu()).numpy() for own in (known, sites)
        )
        tree = KDTree(points)
        spacing = np.median(tree.query(points, 2)[0][:, -1])
        return torch.from_numpy(tree.query(asked)[0] > SAME_STATION * spacing)

    def _screened(self, data: Data) -> tuple[Data, Tensor | None]:
        """The data without what the model is not to be shown, and (n, u) where any of that were spikes."""
        if (is_new := self.is_new_station(data.source.sites)).any():  # they would be taken for those nearest to them
            data = replace(data, source=WithoutSites(data.source, is_new))
        if (ends := self.calibration.get("plausible")) is not None and isinstance(data.source, Surfaces):
            kept = is_plausible(data.source, ends)
            return replace(data, source=data.source.where(kept)), ~data.source.where(~kept).dense().isnan().cpu()
        if not self.calibration.get("screened"):
            return data, None
        source, spikes = screen(data.source, data.about, self.model.link)
        return replace(data, source=source), spikes

    def _answers(self, data: Data, points: Tensor, spikes: Tensor | None = None) -> Answers:
        return Answers(self.model, self.calibration, data.about, self.clip, points.double().cpu(), spikes)

    def _at_sites(self, data: Data) -> tuple[Data, Answers, Tensor]:
        """The data without its spikes, answers at its sites that lie in the model's domain, and (u,) which do."""
        sites = data.source.sites.cpu()
        inside = self.model.basis.contains(sites)
        screened, spikes = self._screened(data)
        return screened, self._answers(data, sites[inside], None if spikes is None else spikes[:, inside]), inside

    # Answers at the data's own u sites

    def fill(self, data: Data, labels: Tensor | None, with_std: bool = True, folder: Path | None = None) -> Any:
        """(n, 3, u) as in ``Fill``, or (n, 1, u) the means alone. A series' windows may stay in a ``folder``."""
        screened, answers, inside = self._at_sites(data)
        question = AtSites(answers.fill if with_std else answers.mean, data.source, inside, 1)
        return self._ask(screened, labels, question, folder)

    def interval(self, data: Data, labels: Tensor | None, level: float) -> Any:
        """(n, 2, u) the ends between which a missing value lies with that probability."""
        screened, answers, inside = self._at_sites(data)
        reach = NormalDist().inv_cdf((1 + level) / 2)
        return self._ask(screened, labels, AtSites(partial(answers.interval, reach), data.source, inside, 2))

    def draws(self, data: Data, labels: Tensor | None, n_draws: int, seed: int) -> Tensor:
        """(n, n_draws, u) joint draws of the gaps."""
        screened, answers, inside = self._at_sites(data)
        draws = partial(answers.draws, n_draws, torch.Generator().manual_seed(seed))
        return self._ask_at_once(screened, labels, AtSites(draws, data.source, inside, n_draws))

    # Answers elsewhere

    def at_points(
        self,
        data: Data,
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
        data: Data,
        labels: Tensor | None,
        sites: Tensor,
        column: Tensor,
        weights: Tensor,
        n_columns: int,
        seed: int | None,
    ) -> Any:
        """The means over regions, and with a ``seed`` their deviations. ``RegionalMeans`` describes the arguments."""
        screened, spikes = self._screened(data)
        answers = self._answers(data, data.source.sites[sites], None if spikes is None else spikes[:, sites])
        question = RegionalMeans(answers, data.source, sites, column, weights, n_columns, seed)
        return self._ask(screened, labels, question)

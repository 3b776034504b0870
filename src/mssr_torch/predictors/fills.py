"""The predictor of missing values."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError, warn_unused
from mssr_torch.execution.batches import Block, computing_on
from mssr_torch.limits import check_memory
from mssr_torch.models import Posterior, SurfaceModel
from mssr_torch.models.effects import without_effects
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.posterior import shortlist
from mssr_torch.plain import state_of
from mssr_torch.predictors import censoring, windows
from mssr_torch.predictors.answers import Answers, AtSites
from mssr_torch.predictors.base import Predictor
from mssr_torch.predictors.other_times import extended, last_read, own_times
from mssr_torch.predictors.regions import RegionalSums, Regions, n_draws_for
from mssr_torch.predictors.windows import Question
from mssr_torch.selection.calibration import Calibration
from mssr_torch.selection.screening import is_plausible, screen
from mssr_torch.surfaces import Data, Description, Source, Surfaces, Times
from mssr_torch.surfaces.angles import as_waves, first_waves, wave_points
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

    # What the model is shown

    def described(self, data: Data) -> Data:
        """The data with the fit's kinds of value. Where it declares narrower bounds or an angle's turn, those hold."""
        found = []
        for own, fitted in zip(data.about.quantities, self.about.quantities, strict=False):
            narrower = max(own.bounds[0], fitted.bounds[0]), min(own.bounds[1], fitted.bounds[1])
            bounds = own.bounds if own.turn and fitted.turn else fitted.bounds if fitted.turn else narrower
            found.append(replace(own, kind=fitted.kind, bounds=bounds))
        if len(data.about.channels) != len(self.about.channels):  # plain surfaces describe nothing
            return replace(data, about=replace(self.about, times=data.about.times))
        return replace(data, about=replace(data.about.with_quantities(found), effects=self.about.effects))

    def modelled(self, data: Data) -> Data:
        """The data as the model takes it, less the effects of covariates, and with each angle as two channels."""
        return as_waves(without_effects(self.described(data)))

    def contains(self, sites: Tensor) -> Tensor:
        """(u,) which of the data's (u, dim) sites lie in the model's domain."""
        return self.model.basis.contains(wave_points(sites, self.about)[0])

    def uncensored(self, data: Data, draw: bool = False) -> Data:
        """The data with an estimate in place of each reading beyond a limit, or a random ``draw``."""
        data = self.described(data)

        def ask(method: Callable[..., Tensor], argument: Tensor, shown: Data) -> Tensor:
            screened, answers, inside = self._at_sites(shown)
            question = partial(method, replace(answers, readings=None), argument[:, inside])
            return self._ask(screened, None, AtSites(question, shown.source, inside, (0,)))[torch.arange(len(data))][
                :, 0
            ]

        return censoring.uncensored(data, partial(ask, Answers.probability), partial(ask, Answers.quantiles), draw)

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

    def _ask(
        self, data: Data, labels: Tensor | None, question: Question, folder: Path | None = None, asked: str = ""
    ) -> Any:
        """The answer for each row: by minibatches, or by windows if the model solves surfaces together.

        Windows may stay in a ``folder``. ``asked`` then tells this question from others.
        """
        times = self._usable_times(data)
        size = self.model.window_size(with_times=times is not None)
        if size is None:
            return self._by_minibatch(data.source, labels, question)
        asked += digest(self.get_extra_state(), data.source.sites) if folder else ""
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
        data = self.modelled(self.uncensored(data))
        if (is_new := self.is_new_station(data.source.sites)).any():  # they would be taken for those nearest to them
            data = replace(data, source=WithoutSites(data.source, is_new))
        if (ends := self.calibration.get("plausible")) is not None and isinstance(data.source, Surfaces):
            kept = is_plausible(data.source, ends)
            return replace(data, source=data.source.where(kept)), ~data.source.where(~kept).dense().isnan().cpu()
        if not self.calibration.get("screened"):
            return data, None
        source, spikes = screen(data.source, data.about, self.model.link)
        return replace(data, source=source), spikes

    def _prepared(self, data: Data, sites: Tensor) -> tuple[Data, Answers]:
        """The data as the model is shown it, and answers at those of its sites that a mask or an index picks."""
        screened, spikes = self._screened(data)
        if spikes is not None and any(own.turn for own in self.about.quantities):
            spikes = spikes[:, torch.isin(screened.source.sites[:, -1].cpu(), first_waves(self.about))]
        points = data.source.sites.cpu()[sites].double()
        about = self.described(data).about
        answers = Answers(self.model, self.calibration, about, self.clip, points, data.source, sites)
        return screened, replace(answers, screened=None if spikes is None else spikes[:, sites])

    def _at_sites(self, data: Data) -> tuple[Data, Answers, Tensor]:
        """The same at the sites that lie in the model's domain, and (u,) which do."""
        inside = self.contains(data.source.sites.cpu())
        return *self._prepared(data, inside), inside

    # Answers at the data's own u sites

    def fill(
        self,
        data: Data,
        labels: Tensor | None,
        with_std: bool = True,
        folder: Path | None = None,
        levels: Sequence[float] = (),
    ) -> Any:
        """(n, 3 + levels, u) as ``Answers.fill`` gives, or (n, 1, u) the means. Windows may stay in a ``folder``."""
        screened, answers, inside = self._at_sites(data)
        question = AtSites(partial(answers.fill, levels) if with_std else answers.mean, data.source, inside, (1, 2))
        asked = repr([list(levels), *(own.bounds for own in answers.about.quantities)])
        return self._ask(screened, labels, question, folder, asked)

    def probability(self, data: Data, labels: Tensor | None, thresholds: Tensor) -> Any:
        """(n, 1, u) that a value lies above the (n or 1, u) thresholds."""
        screened, answers, inside = self._at_sites(data)
        question = partial(answers.probability, thresholds[:, inside])
        return self._ask(screened, labels, AtSites(question, data.source, inside, (0,)))

    def draws(self, data: Data, labels: Tensor | None, n_draws: int, seed: int) -> Tensor:
        """(n, n_draws, u) joint draws of the gaps."""
        screened, answers, inside = self._at_sites(data)
        draws = partial(answers.sample, n_draws, torch.Generator().manual_seed(seed))
        return self._ask_at_once(screened, labels, AtSites(draws, data.source, inside))

    def means(
        self, data: Data, labels: Tensor | None, regions: Regions, period: Tensor | None, seed: int | None
    ) -> list[Tensor]:
        """As ``Regions.summary`` gives them. With a ``seed``, there are deviations too."""
        screened, answers = self._prepared(data, regions.sites)
        n_draws = 0 if seed is None else n_draws_for(len(data) * len(regions.sites))
        check_memory(32 * len(data) * (1 + n_draws) * len(regions.bounds), "the draws", "ask for fewer places or dates")
        sums = self._ask(screened, labels, RegionalSums(answers, regions, n_draws, seed or 0))
        return regions.summary(sums[torch.arange(len(data))].cpu(), period)

    # Answers elsewhere

    def at_points(
        self,
        data: Data,
        labels: Tensor | None,
        points: Tensor,
        wanted: Times | None,
        with_std: bool,
        covariates: Tensor | None = None,
        levels: Sequence[float] = (),
    ) -> Tensor:
        """``fill`` at (q, dim) points: for the data's own surfaces, or at the ``wanted`` times."""
        size = (48 + 16 * len(levels)) * len(wanted or data.source) * len(points)
        check_memory(size, "the result", "ask for fewer points or times")
        about = self.described(data).about
        answers = Answers(self.model, self.calibration, about, self.clip, points.double().cpu(), covariates=covariates)
        data = self._screened(data)[0]
        rows = torch.arange(len(data.source))
        asked = copy.copy(self)
        if wanted is not None:
            if labels is not None:
                raise InputError("labels cannot be given together with other times")
            if not self.model.relates_dates:
                warn_unused("the model takes dates as independent, so a new one gets its mean; time=True relates them")
            data, rows = extended(data, wanted, self.model)
            days = torch.from_numpy(own_times(data).days)[rows]
            answers = replace(answers, wanted=days)
            if days.min() > last_read(data):
                asked.model = self.model.for_forecasts()
        return asked._ask(data, labels, partial(answers.fill, levels) if with_std else answers.mean)[rows]

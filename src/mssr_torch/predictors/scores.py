"""The predictor of principal component scores."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mssr_torch.models import Posterior, SurfaceModel
from mssr_torch.predictors.base import Predictor
from mssr_torch.predictors.fills import FillPredictor
from mssr_torch.selection.calibration import Calibration
from mssr_torch.surfaces import Data, Description, Source, Surfaces
from mssr_torch.surfaces.batch import distinct_points
from mssr_torch.surfaces.tensors import TensorForm


class ScorePredictor(FillPredictor):
    """From surfaces with gaps to the (n, k) scores that the complete surfaces are expected to have.

    Attributes:
        sites: (q, dim) the points at which surfaces are compared.
        centre, spread: (q,) the mean there, and what brings the channels to the same spread.
        axes: (k, q) the components.
    """

    kind = "scores"
    _options = (*FillPredictor._options, "sites")
    clip = False
    sites: Tensor
    centre: Tensor
    spread: Tensor
    axes: Tensor

    def __init__(
        self, model: SurfaceModel, form: TensorForm | None, about: Description, calibration: Calibration
    ) -> None:
        super().__init__(model, form, about, calibration)
        self.sites = torch.empty(0)
        for name in ("centre", "spread", "axes"):
            self.register_buffer(name, model.means.new_empty(0))

    @classmethod
    def _around(cls, state: Mapping[str, Tensor]) -> Predictor:
        predictor = super()._around(state)
        predictor._buffers.update({name: state[name] for name in predictor._buffers})
        return predictor

    def _answer(self, x: Tensor | Surfaces, data: Data) -> Any:
        self._warn_of_no_times(data)
        return self.project(self.expected(data)).to(data.source.dtype)

    def project(self, expected: Tensor) -> Tensor:
        """(n, k) scores of (n, q) values at the ``sites``."""
        return ((expected.to(self.axes) - self.centre) / self.spread @ self.axes.T).to(expected.device)

    def _readings(self, source: Source) -> tuple[Tensor, bool]:
        """(n, q) float64 readings at the ``sites``, NaN elsewhere; and whether there are none at other points."""
        q = len(self.sites)
        place = distinct_points(torch.cat([self.sites, source.sites.cpu()]))[1]
        column = torch.full((int(place.max()) + 1,), -1).index_put((place[:q],), torch.arange(q))[place[q:]]
        readings = torch.full((len(source), q), torch.nan, dtype=torch.float64, device=source.sites.device)
        is_common = bool((column >= 0).all())
        if is_common:
            readings[:, column] = source.take(torch.arange(len(source))).dense().double()
        return readings, is_common

    def expected(self, data: Data) -> Tensor:
        """(n, q) the readings at the ``sites``, or else their posterior means."""
        readings, _ = self._readings(data.source)
        if not readings.isnan().any():
            return readings
        means = self.at_points(data, None, self.sites, None, with_std=False)[:, 0]
        return readings.where(~readings.isnan(), means.double())

    def errors(self, data: Data, n_draws: int, seed: int) -> Tensor:
        """(m, q) rows whose products sum to the mean posterior covariance, by draws. Smooth curves have no noise."""
        readings, is_common = self._readings(data.source)
        if not readings.isnan().any():
            return readings[:0]
        question = partial(_drawn_errors, self.sites, n_draws, torch.Generator().manual_seed(seed), is_common)
        errors = self._ask_at_once(self._screened(data)[0], None, question).double()
        return (errors * readings.isnan()[:, None]).flatten(0, 1) / (n_draws * len(readings)) ** 0.5


def _drawn_errors(
    points: Tensor, n_draws: int, generator: torch.Generator, noise: bool, posterior: Posterior, rows: Tensor
) -> Tensor:
    """(k, n_draws, q)."""
    draws = posterior.sample(points, n_draws, generator=generator, noise=noise)
    return (draws - posterior.mean(points)).transpose(0, 1)

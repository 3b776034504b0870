"""What all predictors share: reading a tensor, working in minibatches, and a complete ``state_dict``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from mssr_torch.errors import InputError
from mssr_torch.execution.batches import UNLABELLED, Batches, Block, Cache, computing_on
from mssr_torch.models import SurfaceModel
from mssr_torch.plain import EXTRA_STATE, decode, encode, state_of
from mssr_torch.predictors.tracing import as_one_operation
from mssr_torch.selection import outliers
from mssr_torch.selection.calibration import Calibration
from mssr_torch.surfaces import Data, Description, Source, Surfaces, Times
from mssr_torch.surfaces.sources import likeness
from mssr_torch.surfaces.tensors import TensorForm


@dataclass(frozen=True)
class Resources:
    """What a prediction may use. None of it changes the answer, so none of it is saved."""

    batch_size: int | None = None
    memory_budget: int = 640 * 2**20
    devices: int = 1
    verbose: bool = False


def without_arrays(about: Description) -> Description:
    """What a predictor keeps of the training data's description."""
    return replace(Description.from_spec(about.spec()), places=None)


class Predictor(nn.Module, ABC):
    """An estimator's ``predictor_``: the scaling, the models and the calibration that give its answers.

    Call it on a tensor that is shaped like the training data, with NaN in the gaps, or on ``Surfaces``. A classifier's
    or a mixture's gives log probabilities, an imputer's gives the tensor filled, and a ``SurfacePCA``'s gives scores.

    It is differentiable in its input, and follows ``.to()``. Its ``state_dict`` holds all of it, so any predictor of
    the same kind that loads the state becomes this one.

    Attributes:
        model: the fitted ``MixtureSSR``, or the model of a series.

    Examples:
        >>> from mssr_torch import SurfaceImputer
        >>> curves = torch.randn(40, 12).cumsum(1)
        >>> curves[::3, 4:8] = torch.nan
        >>> predictor = SurfaceImputer().fit(curves).predictor_
        >>> predictor(curves.requires_grad_()).sum().backward()
        >>> bool(curves.grad.isfinite().all())
        True
        >>> Predictor.from_state(predictor.state_dict())(curves).shape
        torch.Size([40, 12])
    """

    #: Names the predictor in its state.
    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type["Predictor"]]] = {}
    #: The plain attributes that change the answer, and so belong to the state.
    _options: ClassVar[tuple[str, ...]] = ()
    model: Any

    def __init__(self, form: TensorForm | None, about: Description, calibration: Calibration) -> None:
        super().__init__()
        self.form = form
        self.about = without_arrays(about)
        self.calibration = calibration
        self.resources = Resources()
        #: The checksum of the training data, and its times.
        self.training_times: tuple[str, Times] | None = None

    def __init_subclass__(cls) -> None:
        Predictor._kinds[cls.kind] = cls

    def forward(self, x: Tensor | Surfaces, times: Any = None) -> Any:
        """Give the estimator's answer.

        Args:
            x: shaped like the training data, with NaN in the gaps. Its first axis may have any length.
            times: (n,) dates or numbers, for a model that relates its surfaces. The training data needs none.

        Returns:
            The answer, on the device of x and in its floating-point type.
        """
        if torch.compiler.is_compiling():  # shapes follow the gaps here, so a compiler would have nothing to keep
            return torch.compiler.disable(self._forward)(x, times)
        if torch.jit.is_tracing() and isinstance(x, Tensor):
            return as_one_operation(lambda traced: self._forward(traced, times), x)
        return self._forward(x, times)

    def _forward(self, x: Tensor | Surfaces, times: Any) -> Any:
        surfaces = self._surfaces(x)
        if not len(surfaces):
            raise InputError("x holds no surfaces")
        if times is not None:
            from mssr_torch.surfaces.dates import read_times  # which imports pandas

            times = read_times(times)
            if len(times) != len(surfaces):
                raise InputError(f"times must be {len(surfaces)} dates or numbers, one for each surface")
        with computing_on(surfaces):
            return self._answer(x, self.dated(Data(surfaces, replace(self.about, times=times))))

    def _surfaces(self, x: Tensor | Surfaces) -> Surfaces:
        if isinstance(x, Tensor) and self.form is not None:
            return self.form.surfaces(x)
        return self.model.as_surfaces(x)

    @abstractmethod
    def _answer(self, x: Tensor | Surfaces, data: Data) -> Any:
        """``forward``, given x as surfaces with their times."""

    def modelled(self, data: Data) -> Data:
        """The data as the model takes it."""
        return data

    # Times

    def remember_times(self, data: Data) -> None:
        """Keep the times of the training data, which can then be given again without them."""
        if data.about.times is not None:
            self.training_times = likeness(data.source), data.about.times

    def dated(self, data: Data) -> Data:
        """The data with the training times, if it has none of its own and is the training data."""
        if data.about.times is not None or self.training_times is None:
            return data
        mark, times = self.training_times
        if len(times) != len(data.source) or likeness(data.source) != mark:
            return data
        return replace(data, about=replace(data.about, times=times))

    # Each surface by itself

    def map(self, source: Source, compute: Callable[[Block], Tensor], labels: Tensor | None = None) -> Tensor:
        """(n, ...) a result for every surface, as from ``Batches.map``. The (n,) ``labels`` number their classes."""
        labels = torch.full((len(source),), UNLABELLED) if labels is None else labels
        cache = Cache(self.resources.memory_budget, keep=False)
        return Batches(source, labels, self.model, cache, self.resources.batch_size).map(compute)

    def log_densities(self, source: Source) -> Tensor:
        """(n,) float64."""
        return self.map(source, lambda block: self.model.score(block.design, exact=False)[0])

    def outlier_scores(self, source: Source) -> np.ndarray:
        """(n,) −log₁₀ of the chance that an ordinary surface with as many points fits as badly."""
        misfits = self.map(source, lambda block: outliers.misfit(self.model, block.design))
        return outliers.score(misfits, *self.calibration.get("outliers", outliers.UNCALIBRATED))

    # Copying and saving

    def __copy__(self) -> Self:
        """A predictor that shares the models, but whose parts and options can be replaced without touching this."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _modules=dict(self._modules), _buffers=dict(self._buffers))
        return other

    def get_extra_state(self) -> Tensor:
        times = None
        if self.training_times is not None:
            mark, own = self.training_times
            times = {"mark": mark, "days": torch.tensor(own.days), "calendar": own.calendar}
        return encode(
            {
                "kind": self.kind,
                "form": None if self.form is None else self.form.spec(),
                "about": self.about.spec(),
                "calibration": self.calibration,
                "times": times,
                "options": {name: getattr(self, name) for name in self._options},
            }
        )

    def set_extra_state(self, state: Tensor) -> None:
        outline = decode(state)
        if outline["kind"] != self.kind:
            raise InputError(f"this state is of a predictor of {outline['kind']}, and not of {self.kind}")
        self.form = None if outline["form"] is None else TensorForm.from_spec(outline["form"])
        self.about = Description.from_spec(outline["about"])
        self.calibration = outline["calibration"]
        times = outline["times"]
        self.training_times = times and (times["mark"], Times(times["days"].numpy(), times["calendar"]))
        vars(self).update(outline["options"])
        self.share_form()

    def share_form(self) -> None:
        """Let the models read a plain tensor as the predictor does."""
        for module in self.modules():
            if isinstance(module, SurfaceModel):
                module.form = self.form

    @classmethod
    @abstractmethod
    def _around(cls, state: Mapping[str, Tensor]) -> "Predictor":
        """A predictor with the models and buffers of this state, but not yet its extra state."""

    @staticmethod
    def from_state(state: Mapping[str, Tensor]) -> Any:
        """Build a predictor from nothing but its ``state_dict``.

        Args:
            state: what ``state_dict`` returned.

        Returns:
            The predictor, on the CPU.
        """
        state = {name: value.detach().to("cpu", copy=True) for name, value in state.items()}
        predictor = Predictor._kinds[decode(state[EXTRA_STATE])["kind"]]._around(state)
        predictor.set_extra_state(state[EXTRA_STATE])
        return predictor.requires_grad_(False)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # A fit decides which parts there are and how large, so they are built anew from the state.
        if prefix + EXTRA_STATE in state_dict:
            other = self.from_state(state_of(state_dict, prefix)).to(self.model.means.device)
            if other.kind == self.kind:
                self._modules.update(other._modules)
                self._buffers.update(other._buffers)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

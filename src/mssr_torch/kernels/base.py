"""What every kernel is, and the sums and products of kernels."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import groupby
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mssr_torch.errors import check_choice, check_number
from mssr_torch.kernels.coordinates import Axis, Coordinates
from mssr_torch.kernels.products import MatrixProduct, SpaceProduct
from mssr_torch.numerics.linalg import CHUNK

#: From (p, b) numbers of points, and (k,) rows i and j of those, to the (k, b) covariances of the pairs.
PairLookup = Callable[[Tensor, Tensor, Tensor], Tensor]
#: From a number n and a generator to (n, m) draws.
Sampler = Callable[[int, torch.Generator | None], Tensor]


class Kernel(nn.Module):
    """A covariance function in space or in time. A new one needs ``forward``, and ``arguments`` if it takes any.

    The other methods have plain, dense defaults, which a kernel may replace by quicker ones.

    Args:
        axis: whether it compares positions or times.

    Examples:
        >>> class Gaussian(Kernel):
        ...     def forward(self, first, second):
        ...         offset = first.along(self.axis) - second.along(self.axis)
        ...         return (-offset.square().sum(-1)).exp().to(self.dtype)
        >>> kernel = 0.5 * Gaussian("space") * Gaussian("time")
        >>> origin = torch.zeros(1, 1, dtype=torch.float64)
        >>> kernel.matrix(Coordinates(position=origin, time=origin)).detach()
        tensor([[0.5000]])
    """

    kinds: ClassVar[dict[str, type["Kernel"]]] = {}
    #: Whether ``estimate`` must see the readings before the kernel can be evaluated between their dates.
    is_empirical: ClassVar[bool] = False
    unit: Tensor

    def __init__(self, axis: Axis = "space") -> None:
        super().__init__()
        check_choice("axis", axis, ("space", "time"))
        self.axis = axis
        self.register_buffer("unit", torch.ones(()), persistent=False)  # lets a kernel without state follow .to()

    def __init_subclass__(cls) -> None:
        Kernel.kinds[cls.__name__] = cls
        if "forward" in vars(cls) and "together" not in vars(cls):  # its parent's would compute the parent
            cls.together = vars(Kernel)["together"]  # type: ignore[method-assign]

    @property
    def dtype(self) -> torch.dtype:
        return self.unit.dtype

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        """The covariance of each point of ``first`` with the same entry of ``second``. Their shapes broadcast."""
        raise NotImplementedError

    @classmethod
    def together(cls, kernels: Sequence[Any], first: Coordinates, second: Coordinates) -> Tensor:
        """(k, ...) ``forward`` of k kernels of this class along one axis. One pass for all makes training quicker."""
        return torch.stack([kernel(first, second) for kernel in kernels])

    def matrix(self, points: Coordinates, others: Coordinates | None = None) -> Tensor:
        """(m, n) covariances between two lists of points; by default between ``points`` and themselves."""
        columns = (points if others is None else others)[None]
        size = max(1, CHUNK // 4 // max(1, columns.shape[1]))  # rows that stay in the cache together
        parts = [self(points[start : start + size, None], columns) for start in range(0, len(points), size)]
        return torch.cat(parts)

    # Sums and products

    def terms(self) -> list["Separable"]:
        """The kernel as a sum of separable ones, which is the form that the solvers take."""
        if self.axis == "space":
            return [Separable(self, Constant("time").to(self.unit)).to(self.unit)]
        return [Separable(Constant("space").to(self.unit), self).to(self.unit)]

    def __add__(self, other: "Kernel") -> "Sum":
        return Sum([*self.terms(), *other.terms()])

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        if not isinstance(other, Kernel):
            check_number("a kernel's factor", other)
            other = Separable(Constant("space"), Constant("time"), other)
        products = [ours.times(theirs) for ours in self.terms() for theirs in other.terms()]
        return products[0] if len(products) == 1 else Sum(products)

    __rmul__ = __mul__

    def factors(self) -> list["Kernel"]:
        """The kernels along one axis whose product this is."""
        return [self]

    # What a solver or a recipe may ask

    @property
    def length(self) -> float | None:
        """The range of its correlations, if it has one."""
        return None

    @property
    def reach(self) -> float:
        """The distance beyond which it is zero in every direction, if it has a ``length``."""
        return 0.0

    def loadings(self, points: Coordinates) -> Tensor | None:
        """(..., r) W with covariances W Wᵀ, if the kernel has a low rank."""
        return None

    def estimate(self, anomalies: Tensor, shape: tuple[int, ...], prior: Tensor, tables: dict[int, Tensor]) -> None:
        """For an empirical kernel: add its (n, n) table for (n, d) maps of that shape, near a prior correlation."""

    # Optional fast paths, without gradients

    def matrix_product(self, points: Coordinates) -> MatrixProduct:
        """A function that multiplies by ``matrix(points)``."""
        return partial(torch.matmul, other=self.matrix(points))

    def pair_lookup(self, points: Coordinates) -> PairLookup:
        """A function that gives the covariances of chosen pairs of ``points``."""
        return partial(self._pairs, points)

    def _pairs(self, points: Coordinates, entries: Tensor, i: Tensor, j: Tensor) -> Tensor:
        chosen = points[entries]
        return self(chosen[:, None], chosen[None])[i, j]

    def root(self, points: Coordinates) -> Tensor:
        """(m, r) R with R Rᵀ = ``matrix(points)``."""
        loadings = self.loadings(points)
        return square_root(self.matrix(points)) if loadings is None else loadings

    def sampler(self, points: Coordinates) -> Sampler:
        """A function that draws with this covariance, and has done the costly part once for all."""
        root = self.root(points)
        return lambda n, generator: torch.randn(n, root.shape[1], generator=generator, dtype=root.dtype) @ root.T

    def draw(self, points: Coordinates, n: int, generator: torch.Generator | None = None) -> Tensor:
        """(n, m) draws with this covariance."""
        return self.sampler(points)(n, generator)

    # Saving

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make room for the ``state_dict``, as plain values."""
        return {"axis": self.axis}

    def spec(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **self.arguments()}

    @staticmethod
    def from_spec(spec: "Kernel | dict[str, Any]") -> "Kernel":
        """An untrained kernel like the one that gave this ``spec``. A kernel is passed through."""
        if isinstance(spec, Kernel):
            return spec
        check_choice("kernel", spec["kind"], Kernel.kinds)
        return Kernel.kinds[spec["kind"]](**{key: value for key, value in spec.items() if key != "kind"})


def stacked(kernels: Sequence[Kernel], first: Coordinates, second: Coordinates) -> Tensor:
    """(k, ...) the covariances under each of k kernels along one axis."""
    runs = [list(run) for _, run in groupby(kernels, type)]
    return torch.cat([run[0].together(run, first, second) for run in runs])


def square_root(covariance: Tensor) -> Tensor:
    """R with R Rᵀ = a positive semi-definite (m, m) matrix."""
    values, vectors = torch.linalg.eigh(covariance.double())
    return (vectors * values.clamp(min=0).sqrt()).to(covariance.dtype)


class Constant(Kernel):
    """1 between any two points: the field does not vary along this axis.

    Args:
        axis: ``"space"`` or ``"time"``.

    Examples:
        >>> Constant().matrix(Coordinates(position=torch.tensor([[0.0], [7.0]]).double()))
        tensor([[1., 1.],
                [1., 1.]])
    """

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        return self.unit.new_ones(torch.broadcast_shapes(first.shape, second.shape))

    def factors(self) -> list[Kernel]:
        return []

    def loadings(self, points: Coordinates) -> Tensor:
        return self.unit.new_ones(*points.shape, 1)

    def matrix_product(self, points: Coordinates) -> MatrixProduct:
        return partial(through_loadings, self.loadings(points))


def through_loadings(loadings: Tensor, maps: Tensor) -> Tensor:
    """(n, d) maps times W Wᵀ."""
    return maps @ loadings @ loadings.T


class Product(Kernel):
    """The product of kernels along one axis."""

    def __init__(self, parts: Sequence[Kernel | dict[str, Any]]) -> None:
        kernels = [Kernel.from_spec(part) for part in parts]
        super().__init__(kernels[0].axis)
        self.parts: Any = nn.ModuleList(kernels)

    @staticmethod
    def of(first: Kernel, second: Kernel) -> Kernel:
        """Without the constant factors, so that a lone kernel keeps its fast paths."""
        factors = [*first.factors(), *second.factors()] or [first]
        return factors[0] if len(factors) == 1 else Product(factors).to(first.unit)

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        return reduce(torch.mul, (part(first, second) for part in self.parts))

    def factors(self) -> list[Kernel]:
        return list(self.parts)

    def arguments(self) -> dict[str, Any]:
        return {"parts": [part.spec() for part in self.parts]}


class Separable(Kernel):
    """v · a(s) space(s, s') a(s') · time(t, t'), with a learned variance v and amplitude a.

    Args:
        space, time: a kernel along each axis.
        variance: where v starts.
        n_knots: a is log-linear between this many of the geometry's knots; with none it is 1.
    """

    #: Amplitudes learn this much more slowly than the other parameters, since each is seen by few blocks.
    AMPLITUDE_RATE = 0.4

    def __init__(
        self, space: Kernel | dict[str, Any], time: Kernel | dict[str, Any], variance: float = 1.0, n_knots: int = 0
    ) -> None:
        super().__init__()
        self.space = Kernel.from_spec(space)
        self.time = Kernel.from_spec(time)
        check_choice("the first kernel's axis", self.space.axis, ("space",))
        check_choice("the second kernel's axis", self.time.axis, ("time",))
        self.log_variance = nn.Parameter(torch.tensor(math.log(variance)))
        self.log_amplitude = nn.Parameter(torch.zeros(n_knots)) if n_knots else None

    def terms(self) -> list["Separable"]:
        return [self]

    @torch.no_grad()
    def times(self, other: "Separable") -> "Separable":
        """The product, with a variance and an amplitude of its own that start at the two's product."""
        amplitudes = [term.log_amplitude for term in (self, other) if term.log_amplitude is not None]
        space = Product.of(self.space, other.space)
        time = Product.of(self.time, other.time)
        product = Separable(space, time, n_knots=len(amplitudes[0]) if amplitudes else 0).to(self.unit)
        product.log_variance.copy_(self.log_variance + other.log_variance)
        if product.log_amplitude is not None:
            product.log_amplitude.copy_(torch.stack(list(amplitudes)).sum(0))
        return product

    @torch.no_grad()
    def rescale(self, factor: float) -> None:
        """Multiply the variance, in place."""
        self.log_variance.add_(math.log(factor))

    @torch.no_grad()
    def level_out(self, share: float = 1.0) -> None:
        """Move the amplitudes that share of the way to their mean, in place."""
        if self.log_amplitude is not None:
            self.log_amplitude.lerp_(self.log_amplitude.mean(), share)

    def amplitude(self, points: Coordinates) -> Tensor:
        """√v · a at the points."""
        logs = self.log_variance / 2
        if self.log_amplitude is not None and points.knots is not None:
            logs = logs + self.AMPLITUDE_RATE * points.knots.apply(self.log_amplitude)
        return logs.exp().expand(points.shape)

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        return self.in_space(first, second) * self.in_time(first, second)

    def in_time(self, first: Coordinates, second: Coordinates) -> Tensor:
        return self.with_wild_dates(self.time(first, second), first, second)

    @staticmethod
    def with_wild_dates(covariance: Tensor, first: Coordinates, second: Coordinates) -> Tensor:
        """Covariances in time, plus those of the wild dates' own fields."""
        if first.excess is None or first.date is None or second.date is None:
            return covariance
        return covariance * (1 + first.excess.to(covariance.dtype).where(first.date == second.date, 0))

    def time_matrix(self, dates: Coordinates) -> Tensor:
        return self.in_time(dates[:, None], dates[None])

    def time_root(self, dates: Coordinates) -> Tensor:
        return self.time.root(dates) if dates.excess is None else square_root(self.time_matrix(dates))

    # All but the kernel in time

    def in_space(self, first: Coordinates, second: Coordinates) -> Tensor:
        return self.space(first, second) * self.amplitude(first) * self.amplitude(second)

    def space_matrix(self, points: Coordinates) -> Tensor:
        amplitude = self.amplitude(points)
        return self.space.matrix(points) * amplitude * amplitude[:, None]

    def space_product(self, points: Coordinates) -> SpaceProduct:
        return SpaceProduct(self.amplitude(points), self.space.matrix_product(points))

    def time_variance(self) -> Tensor:
        """The kernel in time between a lone date and itself."""
        date = Coordinates(time=torch.zeros(1, 1, dtype=torch.float64, device=self.unit.device))
        return self.time(date, date)[0]

    def series_sampler(self, places: Coordinates, dates: Coordinates) -> Callable[[torch.Generator | None], Tensor]:
        """A function that makes one (n, d) draw at n dates and d places."""
        in_time = self.time_root(dates)
        in_space = self.space.sampler(places)
        amplitude = self.amplitude(places)
        return lambda generator: in_time @ in_space(in_time.shape[1], generator) * amplitude

    def arguments(self) -> dict[str, Any]:
        n_knots = 0 if self.log_amplitude is None else len(self.log_amplitude)
        return {"space": self.space.spec(), "time": self.time.spec(), "n_knots": n_knots}


class Sum(Kernel):
    """A sum of separable kernels. ``+`` makes one."""

    def __init__(self, parts: Sequence[Kernel | dict[str, Any]]) -> None:
        super().__init__()
        self.parts: Any = nn.ModuleList(term for part in parts for term in Kernel.from_spec(part).terms())
        self.unit = self.unit.to(self.terms()[0].unit)

    def terms(self) -> list[Separable]:
        return list(self.parts)

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        return reduce(torch.add, (term(first, second) for term in self.parts))

    def arguments(self) -> dict[str, Any]:
        return {"parts": [term.spec() for term in self.parts]}


def within_a_date(terms: Sequence[Separable], first: Coordinates, second: Coordinates) -> Tensor:
    """The covariance under a sum of terms between places on one date. Their shapes broadcast."""
    return reduce(torch.add, (term.in_space(first, second) * term.time_variance() for term in terms))

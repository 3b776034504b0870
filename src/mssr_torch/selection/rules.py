"""The sizes that admit a candidate. Held-out data then weighs those that are admitted."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    #: Fewer surfaces than this teach a mixture nothing.
    few_surfaces: int = 4
    #: The limit of a dense mixture. Only that learns how channels go together at every scale, and is quick with gaps.
    max_mixed_sites: int = 1024
    #: Up to this many cells, the mixture is cheap enough to be tried beside a Gaussian process.
    max_rival_cells: int = 30_000
    #: So it is beside the autoregression of curves with up to this many channels.
    max_rival_channels: int = 8

    #: A map of fewer points than this teaches a kernel nothing.
    min_points: int = 100
    #: Where surfaces have points of their own, a Gaussian process solves every point on every date, up to this many.
    max_scattered_cells: int = 1_500_000
    #: Fewer dates than this cannot show that time does not matter, nor teach a covariance along either axis.
    few_dates: int = 12
    #: An empirical covariance between dates needs this many pixels, this many a date, and all its dates in a window.
    min_pixels: int = 1024
    pixels_a_date: int = 20
    max_empirical_dates: int = 160
    #: Patterns need this many sites to differ over.
    min_pattern_sites: int = 6
    #: An autoregression's cost grows with the cube of its stations, and each needs this many dates.
    max_states: int = 160
    dates_a_state: int = 8
    min_autoregression_dates: int = 96
    #: Profiles need an eigenvector for each place that reports, and their series whole.
    max_profiled_sites: int = 600
    #: A regression on neighbours correlates every pair of sites.
    max_regressed_sites: int = 3000
    #: A network learns how up to this many quantities of one place drive each other, from at least this many dates.
    max_columns: int = 32
    min_network_dates: int = 300
    #: The derivative kernel has no fast product, so it needs its matrix whole.
    max_derivative_sites: int = 6000

    #: Fewer nodes along an axis leave no room for an outline.
    min_side: int = 6
    #: Up to this many images, the regression on their features is exact. Beyond, the densities stand alone.
    max_exact_images: int = 2500

    def is_image(self, nodes: Sequence[int], n_channels: int) -> bool:
        """Whether a box with that many nodes along each axis has gradient features."""
        is_flat = len(nodes) == 2 and min(nodes) >= self.min_side
        return is_flat and self.min_side**2 * n_channels <= self.max_mixed_sites


RULES = Rules()

"""How much effort a fit may take.

Times are seconds of one core as a covariance's ``cost`` estimates them, never read from a clock, so a slower
machine fits the same model.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Literal

from mssr_torch.surfaces import Source

# Searches run on a sample of at most this many surfaces and values; the last run of EM uses all.
MAX_SAMPLE = 20_000
MAX_SAMPLE_VALUES = 20_000_000
MIN_SAMPLE = 200
# Past these numbers of surfaces, more would not change what a kernel fit or a search chooses.
MIN_KERNEL_SURFACES = 4
MAX_KERNEL_SURFACES = 300
MAX_TUNING_SURFACES = 10_000
# With more points a surface than this, responsibilities hardly move after the first assignment.
MAX_POINTS_TO_REASSIGN = 100
# The most by which the tolerance is loosened for slow passes.
MAX_LOOSENING = 30.0
# Further updates within one pass gain little, and together they may take this share of its time.
MAX_STEPS = 20
UPDATING_SHARE = 0.15
# A class may always try this many dense components.
FEW_COMPONENTS = 3
# The share of the usual effort below which a fit is hurried.
LOW_EFFORT = 0.25

Effort = Literal["quick", "default", "thorough"]
#: The factor on every time and number of repeats.
EFFORTS: dict[Effort, float] = {"quick": 0.2, "default": 1.0, "thorough": 3.0}


@dataclass(frozen=True)
class Budget:
    factor: float = 1.0  # by which the rest have been scaled
    kernel_pass: float = 0.05  # one evaluation of the kernel's likelihood
    tuning_pass: float = 0.6  # one pass over the surfaces on which settings are tried
    search: float = 8.0  # all the trials of the settings that a class's components share
    search_passes: float = math.inf  # the same, in passes over the surfaces
    reassignment: float = 0.7  # what it may add to a pass to try each surface under every component
    strict_pass: float = 0.1  # slower passes loosen the tolerance, as late iterations change predictions little
    slow_pass: float = 3.0  # over the sample of a large fit, which then goes straight to all the surfaces
    streamed_pass: float = 20.0  # one pass over data larger than the sample
    screened_pass: float = 16.0  # one pass, if a first look did not rule out distant components
    unscreened_pass: float = 4.0  # one pass where there is no first look
    ensemble_pass: float = 2.5  # one pass of each member of an ensemble, together
    last_run: float = 4.0  # all the epochs of the components that are saved
    kalman_passes: float = 12.0  # all those of an autoregression over curves
    ensemble_size: float = 4.0
    recovery_pass: float = 0.15  # one pass of the model that fills surfaces for their slopes
    slope_surfaces: float = 80_000.0  # that a model of the slopes learns from, warped copies included
    covariance_numbers: int = 25_000_000  # in all components' covariances together

    def scaled(self, factor: float) -> "Budget":
        return replace(self, **{f.name: getattr(self, f.name) * factor for f in fields(self) if f.type is float})

    @property
    def is_low_effort(self) -> bool:
        """Whether steps that only polish are left out."""
        return self.factor < LOW_EFFORT

    def repeats(self, usual: int) -> int:
        """How many to make of what the default effort makes ``usual`` of. Each further one gains less."""
        return max(1, round(usual * self.factor**0.5))

    def sample_size(self, source: Source) -> int:
        if source.grid is None:
            return MAX_SAMPLE
        return min(MAX_SAMPLE, max(MIN_SAMPLE, MAX_SAMPLE_VALUES // len(source.sites)))

    def recovery_surfaces(self, seconds_each: float) -> int:
        return max(MIN_SAMPLE, min(MAX_TUNING_SURFACES, int(self.recovery_pass / seconds_each)))

    def kalman_steps(self, n_states: int) -> int:
        """How many steps of curves EM may smooth in all."""
        return int(self.kalman_passes / (2e-6 + 1e-10 * n_states**3))

    def kernel_surfaces(self, seconds_each: float) -> int:
        return max(MIN_KERNEL_SURFACES, min(MAX_KERNEL_SURFACES, int(self.kernel_pass / seconds_each)))

    def tuning_surfaces(self, seconds_each: float, at_least: int) -> int:
        return max(at_least, min(MAX_TUNING_SURFACES, int(self.tuning_pass / seconds_each)))

    def allows_reassignment(self, points_each: int, extra_seconds: float) -> bool:
        return points_each <= MAX_POINTS_TO_REASSIGN and extra_seconds <= self.reassignment

    def loosening(self, pass_seconds: float) -> float:
        """The factor on EM's tolerance."""
        return min(MAX_LOOSENING, max(1.0, pass_seconds / self.strict_pass))

    def steps_of_a_pass(self, sample_seconds: float, n_samples: float, update_seconds: float) -> int:
        """How often one pass over that many samples' worth should update, if passes over the sample are slow."""
        if sample_seconds < self.slow_pass:
            return 1
        return max(1, min(MAX_STEPS, int(UPDATING_SHARE * sample_seconds * n_samples / update_seconds)))

    def components_a_class(self, pass_seconds: float, streamed: bool, screened: bool) -> float:
        """The most that are affordable, if a pass with one takes ``pass_seconds``."""
        if streamed:
            return self.streamed_pass / pass_seconds
        return (
            max(FEW_COMPONENTS, self.screened_pass / pass_seconds) if screened else self.unscreened_pass / pass_seconds
        )

    def epochs(self, pass_seconds: float) -> int:
        """The most that the last run may take. One epoch is validated, and one more learns from all the surfaces."""
        return max(2, int(self.last_run / pass_seconds))

    def ensemble_members(self, pass_seconds: float, numbers_each: int) -> float:
        return min(self.ensemble_size, self.covariance_numbers // numbers_each, self.ensemble_pass / pass_seconds)

"""The constants of the fit of a series. Those that admit a candidate are in ``selection.rules``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SeriesSettings:
    #: So many successive readings of a place say about as much as one independent reading.
    dependent_readings: float = 8.0

    # Amplitudes
    #: A knot for every so many readings, up to this many.
    readings_a_knot: int = 2000
    max_knots: int = 56
    #: Fewer maps than this get none: they would be learned by heart, and what lies under a large cloud be a guess.
    min_knot_dates: int = 20
    #: With fewer than this, the knots serve only the mean. An amplitude needs many more dates than a level does.
    min_amplitude_dates: int = 100
    #: A term whose range is above this share of the map's diagonal holds the level of whole maps.
    spanning: float = 1 / 3

    # Training
    #: Adam's passes, over this many minibatches of blocks; fewer where the readings would be seen many times over.
    passes: int = 3
    most_batches: int = 48
    fewest_batches: int = 25
    readings_a_batch: int = 400
    #: Adam has converged if the last steps gain less than this, in nats a reading, on the same blocks a pass before.
    adam_tol: float = 0.1
    #: An autoregression's fills stop improving after this many iterations of EM, which then gains less than this.
    em_iterations: int = 4
    em_tol: float = 0.02
    #: Along curves, EM takes up to this many passes, and about this many updates at least.
    curve_iterations: int = 30
    fewest_updates: int = 16

    # Patterns
    max_patterns: int = 32
    #: A date's own readings are in its patterns and would flatter them, so their weights are cross-fitted.
    folds: int = 5
    #: They are tried where they alone come within this factor of the best error so far.
    patterns_promise: float = 1.15

    # Profiles
    #: They are tried for a cycle that explains this share of the variance, and is this near to a whole number of steps.
    strong_cycle: float = 0.2
    whole_steps: float = 0.05
    #: The fewest and the most repeats, and phases. Eigenvectors need a few, and cost the cube of many.
    min_folded: int = 6
    max_folded: int = 400
    #: After this many iterations of EM, the eigenvectors begin to learn the draws' own noise.
    profile_iterations: int = 3

    # Channels
    #: One whose structure is below this starts partly as noise. The smooth terms keep at least this share of it.
    structured: float = 0.2
    min_smooth_share: float = 1e-4
    own_noise: float = 0.01
    #: What such a channel still counts for, in drawing blocks and in patterns.
    min_channel_weight: float = 0.02

    # Model selection
    #: The share of the readings that is held out, and of the dates that are held out whole.
    held_out: float = 0.1
    whole_dates: float = 0.04
    #: A date's errors go together, so this many are held out if the series can spare one in so many.
    enough_dates: int = 8
    spare_one_in: int = 6
    #: Where the weights lean toward a safe pair of fills, this many held-out readings are enough to fit them.
    min_hedged: int = 10
    #: So many held-out readings show the shape of their distribution.
    enough_held_out: int = 6000
    #: What an empirical kernel must gain on fresh blocks, in nats a reading. A little comes from the pixels it saw.
    min_dates_gain: float = 0.05
    #: Where the variance of a date's factor on the mean's maps starts, and what it must gain in nats a reading.
    contrast: float = 0.04
    min_contrast_gain: float = 0.004
    #: The share of the held-out error that a candidate must remove to be kept; and the same for a slow one.
    price: float = 0.005
    slow_price: float = 0.05
    #: With more than this share of the weight, the mixture is fitted alone.
    mixture_alone: float = 0.9
    #: Enough windows of a long record to score the kernels on, cells to calibrate on, and readings for a likelihood.
    scored_windows: int = 3
    calibration_cells: int = 100_000
    scored_readings: int = 30_000

    # Forecasts
    #: They are weighed from as many origins as take this many cells, up to this many.
    forecast_cells: int = 100_000
    most_origins: int = 12
    #: This share of the readings comes before the first.
    before_the_origins: float = 0.7
    #: They are scored at up to this many places.
    forecast_places: int = 1000
    #: They reach a cycle ahead, but at least this many steps and at most twice as many.
    horizon: int = 16
    #: Their intervals are checked at up to this many further leads, which reach 32 times as far.
    far_leads: int = 20
    #: With this many readings in the trials, they count as much as exponential smoothing alone. Fewer are not tried.
    trusted_forecasts: int = 200
    #: A date's places share its shocks, so they count as at most this many readings.
    independent_places: int = 20


SETTINGS = SeriesSettings()

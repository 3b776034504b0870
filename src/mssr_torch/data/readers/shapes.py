"""Whether flat rows are curves or square images, where nothing names them."""

import math
import warnings

import numpy as np

# No image is this narrow, and this many rows are no toy.
MAX_CURVE_SIDE = 3
MIN_ROWS = 10
# Along a curve, values a would-be row apart differ by this much more than those half a row apart.
DRIFT = 1.3
# And the step from the end of one such row to the next is at most this many usual steps.
SEAM = 2.0


def is_square(count: int) -> bool:
    return math.isqrt(count) ** 2 == count


def are_curves(values: np.ndarray) -> bool:
    """For (n, side²) values. In an image, a value is close to the one a row further on, and rows end abruptly."""
    side = math.isqrt(values.shape[1])
    if len(values) < MIN_ROWS or side <= MAX_CURVE_SIDE:
        return len(values) >= MIN_ROWS
    with warnings.catch_warnings(action="ignore"):  # about columns without readings
        steps, halves, wholes = (
            np.nanmean((values[:, lag:] - values[:, :-lag]) ** 2, 0) for lag in (1, side // 2, side)
        )
        drifts = np.nanmedian(wholes) > DRIFT * np.nanmedian(halves)
        return bool(drifts and np.nanmedian(steps[side - 1 :: side]) <= SEAM * np.nanmean(steps))

"""What a station's own readings say of its gaps, where the model has never seen that station."""

from torch import Tensor

from mssr_torch.models.baselines import linear_in_time, steps_from_a_reading


def own_offsets(residuals: Tensor, days: Tensor | None) -> Tensor:
    """(n, k) what to add to the estimates at new stations, given (n, k) residuals there, with NaN in the gaps.

    A station keeps its mean difference. At (n,) times, the rest of a difference fades into the gap beside it.
    """
    is_read = ~residuals.isnan()
    levels = residuals.nan_to_num().sum(0) / (is_read.sum(0) + 0.5)
    if days is None or not is_read.any():
        return levels.expand_as(residuals)
    days, order = days.sort(stable=True)
    rest = (residuals - levels).cpu()[order]
    known = rest.detach()
    persistence = ((known[1:] * known[:-1]).nanmean() / known.square().nanmean()).nan_to_num().clamp(0, 1)
    fading = persistence ** steps_from_a_reading(~rest.isnan())
    return levels + (fading * linear_in_time(rest, days).nan_to_num())[order.argsort()].to(levels)

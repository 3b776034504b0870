"""The calibration plot: how often the hidden readings fell below each of their quantiles."""

from matplotlib.figure import Figure

from mssr_torch.report.page import Report
from mssr_torch.report.scores import LEVELS, Judged

# Channels beyond this many get no plot.
MAX_PLOTS = 4


def add_calibration(report: Report, judged: Judged, channel: str) -> None:
    """Where readings tie with a quantile, as zeros do, a range of shares is right, and the plot shows that range."""
    count = sum(name.startswith("calibration") for name in report.figures)
    if count >= MAX_PLOTS or not len(judged.truth):
        return
    figure = Figure((4.4, 3.8))
    axes = figure.add_axes((0.16, 0.14, 0.8, 0.82))
    axes.plot([0, 1], [0, 1], color="0.6", linewidth=1)
    for own, label in zip((judged, *judged.tenths()), ("all", "the lowest tenth", "the highest tenth"), strict=True):
        below, up_to = (
            is_under.double().mean(1) for is_under in (own.truth < own.quantiles, own.truth <= own.quantiles)
        )
        nearest = below.new_tensor(LEVELS).clamp(below, up_to)
        axes.errorbar(LEVELS, nearest, (nearest - below, up_to - nearest), fmt=".-", elinewidth=0.4, label=label)
    axes.set(xlabel="level of the quantile", ylabel="share of the readings below it")
    axes.legend(fontsize=8, frameon=False, loc="lower right")
    of_channel = f" of {channel}" if channel else ""
    caption = f"Calibration{of_channel}, by the size of the estimate. Honest quantiles follow the diagonal"
    report.add(f"calibration_{count}" if count else "calibration", caption, figure)

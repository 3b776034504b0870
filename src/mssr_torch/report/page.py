"""A run's figures, written three ways: as PNG files, to TensorBoard, and into one HTML page."""

import base64
import io
import textwrap
import warnings
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment
from PIL import Image

from mssr_torch.files import atomic, write_text
from mssr_torch.report.scores import BASELINES, FORECASTS
from mssr_torch.text import describe_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of 9. The usual 6 takes half as long again, for files that are hardly smaller.
PNG_COMPRESSION = 3

_MEANINGS = {
    "test_error": "share of the test surfaces given a wrong label",
    "test_error_mixture": "the same for the mixture alone, which is the paper's rule",
    "balanced_accuracy": "mean over the classes of their recall, the share of each that is found",
    "calibration_error": "mean gap between confidence and accuracy",
    "accuracy": "under the best matching of clusters to labels",
    "nmi": "normalised mutual information with the labels",
    "ari": "adjusted Rand index with the labels",
    "entropy": "1 if every subject's class is certain, and 0 if none is known",
    "models": "The best fit for each number of classes. A lower BIC or ICL is better.",
    "classification": "The subjects that each class is given, their mean probabilities, and its noise's deviation.",
    "membership": "Odds ratios against class 0 for one more unit of each covariate, with 95% intervals.",
    "effects": "What one more unit of each covariate adds to the values, with 95% intervals.",
    "rmse_missing": "root mean squared error over the hidden values, in the data's units",
    **{key: f"the same for {name}" for key, name in BASELINES.items()},
    "rmse_forecast": "root mean squared error of forecasts of the record's end, over all leads",
    **{key: f"the same for {name}" for key, name in FORECASTS.items()},
    "rmse_first_step": "the model's, one step ahead",
    "mae_missing": "mean absolute error over the hidden values",
    "mse": "mean squared error over all known values",
    "mad": "mean absolute error over all known values",
    "mse_missing": "mean squared error over the hidden values",
    "mse_missing_mean_fill": "the same for filling with each point's mean",
    "coverage_90": "share of the hidden values inside their 90% interval",
    "coverage_90_low": "the same among the lowest tenth of the estimates",
    "coverage_90_high": "the same among the highest tenth",
    "crps": "continuous ranked probability score of the hidden values, in the data's units; lower is better",
    "log_likelihood": "per training surface",
}


def _image_summary(tag: str, png: bytes) -> Any:
    """For TensorBoard. ``add_image`` takes pixels, and would spend a tenth of a second encoding them again."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    width, height = Image.open(io.BytesIO(png)).size
    image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
    return Summary(value=[Summary.Value(tag=tag, image=image)])


@dataclass
class Report:
    title: str
    notes: list[str] = field(default_factory=list)
    data: dict[str, dict[str, str]] = field(default_factory=dict)  # what was understood of each set
    choices: dict[str, Any] = field(default_factory=dict)
    searches: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)  # frames, by name
    least_likely: list[tuple[str, int, float]] = field(default_factory=list)  # id, points, outlier score
    figures: dict[str, tuple[str, bytes]] = field(default_factory=dict)  # name: caption, PNG

    def add(self, name: str, caption: str, figure: "Figure") -> None:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the page shows such text properly
            figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": PNG_COMPRESSION})
        self.figures[name] = caption, buffer.getvalue()

    def write(self, folder: Path, board: Any, metrics: dict[str, float], config: str) -> None:
        """``board`` is a TensorBoard ``SummaryWriter``."""
        for name, (_, png) in self.figures.items():
            with atomic(folder / "figures" / f"{name}.png") as path:
                path.write_bytes(png)
            board.file_writer.add_summary(_image_summary(f"figures/{name}", png))
        for name, pairs in self.searches.items():
            for g, value in sorted(map(tuple, pairs)):
                board.add_scalar(f"criterion/{name}", value, g)
        for name, table in self.tables.items():
            board.add_text(f"tables/{name}", textwrap.indent(table.round(3).to_string(), "    "))
        environment = Environment(autoescape=True)
        environment.filters |= {"brief": describe_value, "base64": lambda png: base64.b64encode(png).decode()}
        template = environment.from_string(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
        write_text(
            folder / "report.html", template.render(**vars(self), metrics=metrics, meanings=_MEANINGS, config=config)
        )

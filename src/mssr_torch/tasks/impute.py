"""``task=impute``: fill the gaps, and measure the error on readings hidden for the purpose."""

import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mssr_torch.data.absent import absent_times, with_absent_dates
from mssr_torch.data.writers.estimates import with_station_names, writer_of
from mssr_torch.data.writers.filled import INTERVAL, Filled
from mssr_torch.data.writers.sheets import TextTarget
from mssr_torch.data.writers.tables import TableWriter
from mssr_torch.errors import InputError
from mssr_torch.estimators import SurfaceImputer
from mssr_torch.estimators.plan import fills_by_class
from mssr_torch.inputs.kinds import with_kinds
from mssr_torch.limits import check_memory
from mssr_torch.report import gallery
from mssr_torch.report.scores import LEVELS
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.angles import as_waves
from mssr_torch.surfaces.sources import pieces
from mssr_torch.tasks import datasets, selfcheck, settings
from mssr_torch.tasks.elsewhere import Requests
from mssr_torch.tasks.run import Run


def run(run: Run) -> None:
    config = run.config
    whole = run.main
    datasets.check_dates(whole)
    imputer = SurfaceImputer(**settings.parameters(config, imputer=True))
    whole = with_kinds(prepared(run, whole), imputer.values)
    modelled = as_waves(whole)
    sizes = len(modelled.source.sites), len(modelled.about.channels)
    too_large = not fills_by_class(*sizes, imputer.check_parameters())
    if too_large and config.task.per_class and whole.labels is not None:
        why = "channels of this size are filled by one model for all classes"
        run.note(f"the labels are not used: {why}; model.method=mixture uses them")
    whole = _in_memory(whole if config.task.per_class and not too_large else replace(whole, labels=None))
    Requests.of(run, whole)  # a wrong one should not wait for the fit
    shown = train = _in_memory(datasets.masked(config, whole, "train"))
    if not config.missing.train and config.task.holdout:
        train = _in_memory(selfcheck.withheld(config, whole))
    trial = None if train is shown else run.fit(imputer._only_for_filling(), train, train.labels, is_trial=True)
    run.fit(imputer, shown, shown.labels)
    if run.writes:
        apply(run, imputer, whole, shown, trial and (trial, train))


def prepared(run: Run, data: Data) -> Data:
    """The data with its absent dates if those are asked for, once it is clear that its result can be written."""
    if (skipped := absent_times(data.about.times)) is not None:
        labels = skipped.labels()
        some = f"{len(labels):,} dates ({', '.join(labels[:6])}{', …' if len(labels) > 6 else ''})"
        if run.config.data.get("absent_dates"):  # a table's reader has added them already
            data = with_absent_dates(data, skipped)
            run.note(f"{some} are absent from the input, and are filled in absent_dates.nc")
        else:
            run.note(f"{some} are absent from the record, and from the result; data.absent_dates=true fills them")
    if run.writes:
        _rehearse(run, data)
    return data


def _rehearse(run: Run, data: Data) -> None:
    """Write a stand-in result and throw it away, so that what cannot be written costs no fit."""
    try:
        run.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".rehearsal.", dir=run.folder) as scratch:
            data.writer.write(Path(scratch), data, Filled.rehearsal(data.source))
    except InputError:
        raise
    except Exception as error:  # each format's library has errors of its own
        reason = re.sub(r"\.rehearsal\.\w+.", "", str(error))
        raise InputError(f"the result could not be written, so nothing was fitted: {reason}") from error


def _in_memory(data: Data) -> Data:
    """Unless it is a long record, the result is as large as the data, so nothing is gained by leaving that on disk."""
    if len(selfcheck.stretch(data)) < len(data):
        return data
    size = 64 * len(data) * len(data.source.sites)
    check_memory(size, "filling every surface", "fit on part of the data, and fill the rest in parts with task=predict")
    return replace(data, source=data.source.take(torch.arange(len(data))))


def _labels(imputer: SurfaceImputer, data: Data) -> np.ndarray | None:
    return data.labels if hasattr(imputer, "classes_") else None


def _fill(
    run: Run, imputer: SurfaceImputer, shown: Data, levels: Sequence[float], folder: Path | None = None
) -> Filled:
    asked = list(run.config.task.get("quantiles") or ())
    levels = sorted({*levels, *asked})
    imputer.set_params(devices=1 if folder is None else run.config.trainer.devices, verbose=True)
    with run.noting_warnings():
        results = imputer.fill_by_row(shown, _labels(imputer, shown), folder, levels)
    return Filled(results, shown.source, levels, asked)


def _remark(run: Run, imputer: SurfaceImputer, shown: Data, filled: Filled) -> None:
    """Note what the user would not expect of the result, and list the spikes."""
    sites = shown.source.sites
    any_gap = False
    spikes = []
    for rows in pieces(len(shown), 4 * len(sites)):
        results = filled.results[rows]
        given = shown.source.take(rows).dense()
        any_gap = any_gap or bool(given.isnan().any())
        row, site = (results[:, 2] > 0).nonzero().T
        channels = np.array([own.variable for own in shown.about.channels])
        names = shown.about.axis_names or ("x", "y", "z")[: imputer.model_.basis.plane.dim]
        columns = [shown.names[rows[row].numpy()], *sites[site].T.numpy(), given[row, site].numpy()]
        if len(channels):
            names = (*names, "channel")
            columns[-2] = channels[columns[-2].astype(int)]
        spikes.append(pd.DataFrame(dict(enumerate(columns))).set_axis([shown.id_name, *names, "value"], axis=1))
    if not any_gap:
        run.note("nothing to fill: every surface has a reading at every point (data.sentinel can name a missing value)")
    if outside := int(results[0, 0].isnan().sum()):
        run.note(f"{outside:,} points lie outside {imputer.model_.basis.describe_domain()} and stay empty")
    if count := sum(map(len, spikes)):
        run.note(
            f"{count:,} readings are stuck or contradict their neighbours. They stay, but inform no fill: spikes.csv"
        )
        TextTarget().save(
            run.folder / "spikes", with_station_names(pd.concat(table for table in spikes if len(table)), shown.about)
        )


def apply(
    run: Run, imputer: SurfaceImputer, whole: Data, shown: Data, trial: tuple[SurfaceImputer, Data] | None = None
) -> None:
    """Write ``shown`` filled, and score it where ``whole`` knows more. A ``trial`` and its data are scored instead."""
    checker, examples = trial or (imputer, shown)
    is_checked = trial is None and whole.source is not shown.source
    filled = _fill(run, imputer, shown, LEVELS if is_checked else INTERVAL, run.folder / "progress" / "windows")
    _remark(run, imputer, shown, filled)
    shown.writer.write(run.folder, shown, filled)
    for level in () if isinstance(writer_of(shown), TableWriter) else filled.asked:  # a long table gets columns
        folder = run.folder / "quantiles" / f"{level:g}"
        folder.mkdir(parents=True, exist_ok=True)
        shown.writer.write(folder, shown, filled.as_quantile(level))
    Requests.of(run, shown).answer(run, imputer, shown, _labels(imputer, shown))

    truth = selfcheck.of_stretch(whole)
    given = selfcheck.of_stretch(examples)
    own = filled.subset(selfcheck.stretch(shown))
    checked = _fill(run, checker, given, LEVELS) if trial else own
    selfcheck.score(run, selfcheck.without_spikes(truth, own), given, checked)
    run.report.choices |= imputer.choices_
    run.draw(gallery.describe_imputation, imputer, truth, given, checked)

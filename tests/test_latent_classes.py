"""Latent classes: covariates, their own noise, and the tables of a paper."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from torch.utils.data import DataLoader, TensorDataset

import mssr_torch
from mssr_torch import EMModule, InputError, MixtureSSR, NodalBasisLayer, SurfaceMixture, Surfaces
from mssr_torch.errors import UnusedInputWarning

COLUMNS = {"id": "id", "coords": "year", "value": "score"}


def study(n=300, seed=0, fall=2.0):
    """Men and the old are likelier to decline, with log odds ratios of 1 and 0.05 a year. Schooling adds 3 points."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": np.arange(n), "sex": rng.choice(["F", "M"], n), "age": rng.normal(70, 10, n).round(1)})
    people["school"] = rng.integers(0, 2, n)
    people["declines"] = rng.random(n) < special.expit(-1.5 + (people.sex == "M") + 0.05 * (people.age - 70))
    table = people.loc[people.index.repeat(rng.integers(2, 6, n))].reset_index(drop=True)
    table["year"] = rng.uniform(0, 5, len(table)).round(2)
    level, slope = rng.normal(0, [[2.0], [0.3]], (2, n))[:, table.id]
    course = 50 + level + 3 * table.school + (slope - fall * table.declines) * table.year
    return table.assign(score=(course + rng.normal(0, 1, len(table))).round(2)), people


@cache
def fitted():
    table, people = study()
    return SurfaceMixture(columns=COLUMNS).fit(table, covariates=["sex", "age"], adjust_for=["school"]), table, people


def test_the_fit_that_lcmm_publishes_is_a_special_case(public_data):
    visits = pd.read_csv(public_data / "curves/paquid.csv")
    columns = {"id": "ID", "coords": "age65", "value": "normMMSE"}
    mixture = SurfaceMixture(
        2, columns=columns, basis="bspline", degree=2, nodes=3, shrinkage=0, class_variances="equal"
    )
    models = mixture.fit(visits, adjust_for=["CEP"]).summary().models
    np.testing.assert_allclose(models.log_likelihood, [-8920.623, -8899.228], atol=0.05)
    assert models.parameters.tolist() == [11, 15] and models.sizes[2] == "438, 62"
    theirs = pd.read_csv(public_data / "curves/paquid_lcmm.csv")[["prob2", "prob1"]]
    np.testing.assert_allclose(mixture.predict_proba(visits), theirs, atol=0.02)


def test_classes_of_a_bounded_score_stay_within_it_and_do_not_recover(public_data):
    visits = pd.read_csv(public_data / "curves/paquid.csv")
    means = SurfaceMixture(3, columns={"id": "ID", "coords": "age", "value": "MMSE"}).fit(visits).means_
    assert means.min() > -1e-4 and means.max() <= 30 and np.diff(means).max() < 1


def test_odds_ratios_and_effects_are_found_with_their_errors():
    mixture, table, people = fitted()
    assert mixture.choices_["n_clusters"] == 2 and np.mean(mixture.labels_ == people.declines) > 0.9
    odds = mixture.membership_.loc[1]
    assert odds.index.tolist() == ["sex=M", "age"]
    assert (np.abs(odds.coefficient - [1, 0.05]) < 2.5 * odds.std_error).all()
    np.testing.assert_allclose(odds.lower * odds.upper, odds.odds_ratio**2)
    # Classes that are in doubt tell less than known ones would.
    x = np.c_[np.ones(len(people)), people.sex == "M", people.age]
    chance = special.expit(-1.5 + x[:, 1] + 0.05 * (x[:, 2] - 70))
    known = np.sqrt(np.linalg.inv(x.T * (chance * (1 - chance)) @ x).diagonal()[1:])
    assert ((known < odds.std_error) & (odds.std_error < 1.4 * known)).all()
    effect = mixture.effects_.loc["school"]
    regressors = np.c_[table.school, np.ones(len(table)), table.year, table.year * table.declines]
    assert abs(effect.coefficient - np.linalg.lstsq(regressors, table.score)[0][0]) < effect.std_error < 0.4

    probabilities = mixture.predict_proba(table)
    assert mixture.entropy_ == pytest.approx(1 - special.entr(probabilities).sum(1).mean() / np.log(2), abs=1e-4)
    summary = mixture.summary()
    np.testing.assert_allclose(
        summary.models.loc[2, ["bic", "icl"]].astype(float), [mixture.bic(table), mixture.icl(table)], rtol=1e-5
    )
    assert summary.classification.subjects.tolist() == np.bincount(mixture.labels_).tolist()
    assert summary.classification.p_1[1] == pytest.approx(probabilities[mixture.labels_ == 1, 1].mean(), abs=1e-4)
    assert not summary.doubts and "sex=M" in str(summary)


def test_new_subjects_need_their_covariates_in_any_order(tmp_path):
    mixture, table, people = fitted()
    mixture.save(tmp_path / "model.ckpt")
    again = mssr_torch.load(tmp_path / "model.ckpt")
    pd.testing.assert_frame_equal(again.membership_, mixture.membership_)
    bare = table[list(COLUMNS.values())]
    np.testing.assert_allclose(again.predict_proba(bare, people[::-1]), mixture.predict_proba(table), atol=1e-6)
    men, women = (again.predict_proba(table.assign(sex=sex))[:, 1] for sex in "MF")
    assert (men >= women).all() and men.mean() > women.mean() + 0.01
    with pytest.raises(InputError, match="no column 'sex'"):
        again.predict(bare)
    with pytest.raises(InputError, match=r"sex is 'X', but the model knows \['F', 'M'\]"):
        again.predict(table.assign(sex="X"))


def test_draws_of_the_classes_follow_their_probabilities():
    mixture, table, _ = fitted()
    draws = mixture.sample_classes(table, 200)
    assert draws.shape == (200, 300)
    assert np.abs(draws.mean(0) - mixture.predict_proba(table)[:, 1]).max() < 0.15


def test_a_subject_without_a_covariate_keeps_its_class():
    table, people = study(150)
    table.loc[table.id < 20, "age"] = np.nan
    table["sex"] = pd.Categorical(table.sex.where(~table.duplicated("id")), ["M", "F"])  # given at the first visit
    with pytest.warns(UnusedInputWarning, match="20 subjects lack age"):
        mixture = SurfaceMixture(2, columns=COLUMNS, effort="quick").fit(table, covariates=["sex", "age"])
    assert np.mean(mixture.labels_[:20] == people.declines[:20]) > 0.8
    assert mixture.membership_.loc[(1, "sex=F"), "odds_ratio"] < 1


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["year"], "year changes within id 0"),
        (["age", "months"], "months is constant, or follows"),
        (["tag"], "40 categories"),
    ],
)
def test_unusable_covariates_are_named(covariates, message):
    table = study(40)[0]
    table = table.assign(months=12 * table.age, tag="p" + table.id.astype(str))
    with pytest.raises(InputError, match=message):
        SurfaceMixture(columns=COLUMNS).fit(table, covariates=covariates)


def test_a_covariate_that_separates_the_classes_gets_no_number():
    table = study(120, fall=4)[0]
    with pytest.warns(ConvergenceWarning, match="declines separates class 1"):
        mixture = SurfaceMixture(2, columns=COLUMNS, effort="quick").fit(table, covariates=["declines"])
    assert mixture.membership_.isna().all(axis=None)


def test_a_fit_that_was_cut_short_has_no_errors():
    mixture = SurfaceMixture(2, columns=COLUMNS, effort="quick", max_iter=1, tol=1e-15)
    with pytest.warns(ConvergenceWarning) as caught:
        mixture.fit(study(80)[0], covariates=["age"])
    assert any("no maximum" in str(own.message) for own in caught) and mixture.membership_.std_error.isna().all()


def test_an_empty_class_is_named():
    table = study(30, fall=0)[0]
    with pytest.warns(ConvergenceWarning, match="class [0-9] is empty"):
        mixture = SurfaceMixture(7, columns=COLUMNS, effort="quick").fit(table, covariates=["age"])
    assert mixture.membership_.loc[6].isna().all(axis=None)


@pytest.mark.parametrize("n_visits", [8, 20])
def test_case_113_classes_that_differ_only_in_their_noise(n_visits):
    rng = np.random.default_rng(0)
    swings = np.arange(90) % 3 == 0
    noise = rng.normal(size=(90, n_visits)) * np.where(swings, 10, 2)[:, None]
    mixture = SurfaceMixture().fit(120 + rng.normal(0, 4, (90, 1)) + 0.3 * np.arange(n_visits) + noise)
    assert adjusted_rand_score(swings, mixture.labels_) > 0.9
    np.testing.assert_allclose(mixture.noise_variance_**0.5, [2, 10], rtol=0.2)


def test_the_module_learns_from_the_covariates_in_its_batches():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 2))
    is_high = rng.random(600) < special.expit(1.5 * x[:, 0])
    curves = rng.normal(0, 1, (600, 6)) + np.outer(is_high, np.arange(6)) + 2 * x[:, 1:]
    model = MixtureSSR(NodalBasisLayer((2,), [(1, 6)]), 2, covariates=[0], adjust_for=[1]).double()
    dataset = TensorDataset(torch.tensor(curves), torch.tensor(x))
    Trainer(max_epochs=25, barebones=True).fit(EMModule(model), DataLoader(dataset, 200))
    effects = model.effects
    assert abs(float(effects.log_odds.diff(dim=0) / effects.spread[0])) == pytest.approx(1.5, abs=0.3)
    assert float(effects.shifts * model.scale / effects.spread[1]) == pytest.approx(2, abs=0.1)

    # The density, against its definition.
    surfaces = Surfaces.from_images(curves[:1]).with_covariates(x[:1])
    z = (torch.tensor(x[0]) - effects.centre) / effects.spread
    weights = (model.weights.log() + effects.log_odds[:, 0] * z[0]).softmax(0)
    basis = model.basis(torch.arange(1.0, 7).double()[:, None])
    means = model.offset + model.scale * (model.means @ basis.T + effects.shifts * z[1])
    covariances = [
        basis @ model.covariance_matrix(i) @ basis.T + model.noise_variance[i] * torch.eye(6) for i in (0, 1)
    ]
    densities = [
        stats.multivariate_normal(m, c * model.scale**2).pdf(curves[0]) for m, c in zip(means, covariances, strict=True)
    ]
    assert float(model.log_prob(surfaces)) == pytest.approx(np.log(weights.numpy() @ densities))
    assert np.abs(model.predict(surfaces, torch.arange(1.0, 7)[:, None]).numpy() - curves[0]).mean() < 1.5
    with pytest.raises(InputError, match="needs 2 covariates"):
        model.log_prob(Surfaces.from_images(curves[:1]))


def test_the_command_writes_the_tables_of_a_paper(succeed):
    mixture, table, _ = fitted()
    table.drop(columns="declines").to_csv("visits.csv", sep=";", decimal=",", index=False)
    data = "data=file", "data.path=visits.csv"
    succeed("out", "task=cluster", *data, "data.value=score", "data.covariates=[sex,age]", "data.adjust_for=[school]")
    odds = pd.read_csv("out/classes/membership.csv", index_col=[0, 1])
    np.testing.assert_allclose(odds, mixture.membership_, rtol=0.02, atol=1e-3)
    curves = pd.read_csv("out/classes/mean_curves.csv")
    assert ((curves.lower < curves["mean"]) & (curves["mean"] < curves.upper) & (curves.upper < curves.lower + 3)).all()
    assert pd.read_csv("out/classes/draws.csv").shape == (300, 21)
    assert "sex=M" in Path("out/report.html").read_text()
    succeed("again", "task=predict", "checkpoint=out/model.ckpt", *data)
    pd.testing.assert_frame_equal(pd.read_csv("again/clusters.csv"), pd.read_csv("out/clusters.csv"), atol=1e-5)

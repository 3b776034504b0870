"""Curves in Python: their features, a few visits a subject, the number of clusters, and principal components."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.metrics import adjusted_rand_score, balanced_accuracy_score
from sklearn.pipeline import make_pipeline

import mssr_torch
from mssr_torch import InputError, SurfaceClassifier, SurfaceImputer, SurfaceMixture, SurfacePCA
from mssr_torch.errors import UnusedInputWarning
from mssr_torch.models.features.convolutions import RandomConvolutions
from mssr_torch.models.features.ridge import RidgeSystem
from mssr_torch.numerics import linalg
from mssr_torch.selection.kernel_weights import kernel_weights
from mssr_torch.selection.separation import View, count_groups

COLUMNS = {"id": "id", "coords": "month", "value": "score"}
QUICK = {"effort": "quick"}


def gappy(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def bursts(n, length=80, seed=0, periods=(4, 9)):
    """A short wave at any place and phase, so that the classes have one mean and differ only in its period."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % len(periods)
    t = np.arange(length) - rng.uniform(0.2, 0.8, (n, 1)) * length
    waves = np.sin(2 * np.pi * t / np.array(periods)[labels, None] + rng.uniform(0, 7, (n, 1)))
    return waves * np.exp(-((8 * t / length) ** 2)) + rng.normal(0, 0.1, t.shape), labels


def shapes(n, k, length=30, seed=0, labels=None):
    """k smooth shapes, each with its own amplitude and a smooth disturbance."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % k if labels is None else labels
    t = np.linspace(0, 1, length)
    disturbance = 0.15 * rng.normal(size=(n, 4)) @ np.cos(3 * np.arange(4)[:, None] * t)
    waves = np.sin(2 * np.pi * t * (1 + 0.5 * labels[:, None])) * rng.normal(1, 0.15, (n, 1))
    return waves + disturbance + rng.normal(0, 0.1, waves.shape), labels


def visits(n, slopes=(-1, 0, 1), seed=0, n_single=0):
    """Straight lines, each read three to seven times in two years; the last ``n_single`` only at the start."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % len(slopes)
    counts = np.where(np.arange(n) < n - n_single, rng.integers(3, 8, n), 1)
    subject = np.arange(n).repeat(counts)
    month = np.concatenate([[0, *np.sort(rng.uniform(1, 24, count - 1)).round(1)] for count in counts])
    score = rng.normal(50, 2, n)[subject] + np.array(slopes)[labels[subject]] * month + rng.normal(0, 1.5, len(month))
    return pd.DataFrame({"id": subject, "month": month, "score": score}), labels


class TestParts:
    @pytest.mark.parametrize(("n", "p"), [(12, 30), (30, 5)])
    def test_leaving_out_is_a_fit_without_the_row_in_either_form(self, n, p):
        generator = torch.Generator().manual_seed(0)
        regressors, other = (torch.randn(size, p, generator=generator) for size in (n, 2))
        targets = torch.eye(3)[torch.arange(n) % 3]
        chosen = torch.tensor([1, 7])
        system = RidgeSystem([regressors], [False], targets, chosen)
        solution = system.solution(0.7)
        whole = Ridge(0.7).fit(regressors, targets)
        np.testing.assert_allclose(other @ solution.coefficients + solution.intercept, whole.predict(other), atol=1e-4)
        for k, row in enumerate(chosen):
            rest = torch.arange(n) != row
            twin = Ridge(0.7).fit(regressors[rest], targets[rest])
            np.testing.assert_allclose(system.left_out(0.7)[k], twin.predict(regressors[row][None])[0], atol=1e-4)
            np.testing.assert_allclose(solution.left_out(other)[k], twin.predict(other[k][None])[0], atol=1e-4)

    def test_convolutions_are_torchs(self):
        curves = torch.randn(5, 2, 40, generator=torch.Generator().manual_seed(0))
        layer = RandomConvolutions.drawn(curves, 96, torch.Generator().manual_seed(1))
        shares = layer(curves)[0].view(5, *layer.thresholds.shape)
        half = shares.shape[3] // 2
        for s, dilation in enumerate(layer.dilations.tolist()):
            kernels = layer.kernels[s].T.reshape(-1, 2, 9)
            for own, padding in (slice(half), 4 * dilation), (slice(half, None), 0):
                outputs = torch.nn.functional.conv1d(curves, kernels[own], padding=padding, dilation=dilation)
                above = (outputs[:, None] > layer.thresholds[s, :, own, None]).sum(3)
                torch.testing.assert_close(shares[:, s, :, own], above / 40)

    def test_the_kernel_that_knows_the_labels_gets_the_weight(self):
        generator = torch.Generator().manual_seed(0)
        useful, useless = torch.randn(2, 200, 20, generator=generator) / 20**0.5
        targets = torch.eye(2)[(useful[:, 0] > 0).long()]
        found = kernel_weights(torch.stack([useless @ useless.T, useful @ useful.T])[None], targets[None], None, [1, 1])
        assert found.weights[1] > 0.8 and sum(found.weights) == pytest.approx(1)

    def test_a_negative_eigenvalue_is_turned_over(self):
        matrix = torch.tensor([[2.0, 0], [0, -1e-3]])
        torch.testing.assert_close(linalg.definite(matrix), matrix.abs())

    @pytest.mark.parametrize("sizes", [[150], [60, 60], [140, 15], [30] * 5, [12] * 15])
    def test_blobs_are_counted(self, sizes):
        generator = torch.Generator().manual_seed(0)
        points = (
            torch.randn(sum(sizes), 20, generator=generator) + 12 * torch.eye(20)[np.arange(len(sizes)).repeat(sizes)]
        )
        count = count_groups({"values": View.of(points, is_levelled=False)}, 40, 0)
        assert count.best == len(sizes) != count.runner_up


class TestClassifying:
    def test_shapes_are_found_anywhere_from_a_few_curves(self, tmp_path):
        classifier = SurfaceClassifier(**QUICK).fit(*bursts(14))
        new, truth = bursts(200, seed=1)
        assert classifier.score(new, truth) > 0.95 and "convolutions" in classifier.choices_["features"]
        probabilities = classifier.predict_proba(gappy(new, 0.9))
        assert probabilities.max(1).mean() < (probabilities.argmax(1) == truth).mean() + 0.15
        np.testing.assert_allclose(classifier.predict_proba(np.full((1, 80), np.nan)), 0.5, atol=0.01)
        classifier.save(tmp_path / "model.ckpt")
        np.testing.assert_array_equal(
            mssr_torch.load(tmp_path / "model.ckpt").predict_proba(gappy(new, 0.9)), probabilities
        )

    def test_one_curve_a_class_is_enough(self):
        X, labels = shapes(33, 3)
        assert SurfaceClassifier().fit(X[:3], labels[:3]).score(X[3:], labels[3:]) > 0.9

    def test_long_curves_keep_their_full_resolution(self):
        classifier = SurfaceClassifier(**QUICK).fit(*bursts(24, 1500, periods=(3, 4)))
        assert classifier.model_.basis.n_nodes < 200 and classifier.score(*bursts(40, 1500, 1, (3, 4))) > 0.95

    def test_how_often_a_channel_is_read_counts(self):
        rng = np.random.default_rng(0)
        labels = np.arange(200) % 2
        X = rng.normal(size=(200, 20, 3))
        X[rng.random(X.shape) < np.array([[0.5, 0.5, 0.9], [0.5, 0.5, 0.4]])[labels, None]] = np.nan
        assert SurfaceClassifier(channel_axis=-1, **QUICK).fit(X[:120], labels[:120]).score(X[120:], labels[120:]) > 0.9

    def test_volumes_get_their_intensities(self):
        rng = np.random.default_rng(0)
        labels = np.arange(80) % 2
        X = gappy(rng.normal(size=(80, 4, 4, 4)) + labels[:, None, None, None] * rng.normal(size=(4, 4, 4)), 0.2)
        classifier = SurfaceClassifier(features=True, **QUICK).fit(X[:40], labels[:40])
        assert classifier.choices_["features"] == "intensities" and classifier.score(X[40:], labels[40:]) > 0.95

    def test_further_curves_teach_the_regression(self):
        classifier = SurfaceClassifier(**QUICK).fit(*bursts(20))
        X, labels = bursts(400, seed=1, periods=(14, 2.5))  # the other way round from what it has seen
        before = classifier.score(X[300:], labels[300:])
        assert before < 0.5 and classifier.partial_fit(X[:300], labels[:300]).score(X[300:], labels[300:]) > 0.9

    def test_case_63_priors_find_a_rare_class(self):
        rng = np.random.default_rng(0)
        labels = (np.arange(1500) % 20 == 0).astype(int)
        X = rng.normal(size=(1500, 12)) + 0.45 * labels[:, None]
        classifier = SurfaceClassifier(**QUICK).fit(X[:700], labels[:700])
        usual = classifier.predict_proba(X[700:])
        even = classifier.set_params(priors="uniform").predict_proba(X[700:])
        np.testing.assert_allclose(even[:, 1] / even[:, 0], 19 * usual[:, 1] / usual[:, 0], rtol=0.05)
        scores = [balanced_accuracy_score(labels[700:], own.argmax(1)) for own in (usual, even)]
        assert scores[1] > max(0.7, scores[0] + 0.1)
        np.testing.assert_allclose(classifier.set_params(priors={1: 3, 0: 3}).predict_proba(X[700:]), even, atol=1e-6)
        for wrong in "even", [1, 2, 3], {0: 1}, [-1, 2]:
            with pytest.raises(InputError, match="priors"):
                SurfaceClassifier(priors=wrong).fit(X, labels)


class TestInputs:
    def test_case_60_unequal_lengths(self):
        X, labels = shapes(60, 2)
        curves = [curve[: 20 + k % 11] for k, curve in enumerate(gappy(X, 0.1))]
        classifier = SurfaceClassifier(**QUICK).fit(curves[:40], labels[:40])
        assert classifier.score(curves[40:], labels[40:]) == 1
        with pytest.warns(UserWarning, match="start of the model's 30"):
            assert classifier.score(X[40:, :22], labels[40:]) == 1
        with pytest.warns(UnusedInputWarning, match="after the first 30"):
            assert classifier.predict([np.r_[X[41], 0, 0], X[40]]).tolist() == [1, 0]
        for filled, curve in zip(SurfaceImputer(**QUICK).fit_transform(curves), curves, strict=True):
            assert np.isfinite(filled).all()
            np.testing.assert_array_equal(np.where(np.isnan(curve), np.nan, filled), curve)

    def test_case_60_unequal_lengths_with_channels(self):
        X, labels = shapes(40, 2)
        curves = [np.stack([curve, 100 * curve**2])[:, : 20 + k % 11] for k, curve in enumerate(X)]
        assert SurfaceClassifier(channel_axis=1, **QUICK).fit(curves, labels).score(curves[:5], labels[:5]) == 1
        with pytest.raises(InputError, match="channel_axis"):
            SurfaceClassifier().fit(curves, labels)

    def test_case_60_a_polars_table_with_dates(self):
        polars = pytest.importorskip("polars")
        table, labels = visits(45)
        table["month"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((30 * table.month).round(), "D")
        X = polars.from_pandas(table.assign(id="P" + table.id.astype(str)))
        mixture = SurfaceMixture(3, columns=COLUMNS, **QUICK).fit(X)
        assert adjusted_rand_score(labels, mixture.labels_) > 0.9
        filled = SurfaceImputer(columns=COLUMNS, n_components=1, **QUICK).fit_transform(X)
        assert filled.schema == X.schema and set(filled["month"]) == set(X["month"]) and filled["id"].n_unique() == 45

    def test_a_long_table_without_columns_gets_a_warning(self):
        with pytest.warns(UserWarning, match="columns="):
            SurfaceMixture(n_components=1, covariance="isotropic").fit(visits(20)[0])

    @pytest.mark.parametrize("axis", [1, 2])
    def test_case_61_channels_in_other_units(self, axis):
        X = np.stack([shapes(20, 2)[0] * scale for scale in (1, 100, 0.01)], axis)
        mixture = SurfaceMixture(n_components=1, covariance="isotropic")
        with pytest.warns(UserWarning, match=f"channel_axis={axis}"):
            mixture.fit(X)
        with warnings.catch_warnings(action="error", category=UserWarning):
            mixture.fit(np.stack([shapes(20, 2)[0]] * 3, axis))

    def test_readings_beyond_the_training_curves_are_named(self):
        table, labels = visits(45)
        classifier = SurfaceClassifier(columns=COLUMNS, **QUICK).fit(table, labels)
        later = pd.concat([table, pd.DataFrame({"id": [0], "month": [40.0], "score": [0.0]})], ignore_index=True)
        with pytest.warns(UnusedInputWarning, match="1 readings"):
            np.testing.assert_allclose(classifier.predict_proba(later), classifier.predict_proba(table), atol=1e-6)
        with pytest.raises(InputError, match="outside"):
            classifier.predict(table.assign(month=table.month + 100))


class TestClusters:
    def test_straight_lines_get_two_nodes_and_one_covariance(self):
        table, labels = visits(90)
        mixture = SurfaceMixture("auto", columns=COLUMNS).fit(table)
        chosen = mixture.choices_
        assert (chosen["nodes"], chosen["n_clusters"], chosen["shared_covariance"]) == ([2], 3, True)
        assert adjusted_rand_score(labels, mixture.labels_) > 0.9 and mixture.converged_
        misfit = sum(np.polyfit(own.month, own.score, 1, full=True)[1].sum() for _, own in table.groupby("id"))
        assert mixture.noise_variance_ == pytest.approx(misfit / (len(table) - 2 * 90), rel=0.1)
        assert min(mixture.searches_["BIC"], key=lambda pair: pair[1])[0] == 3 != chosen["runner_up"]
        assert (np.diff(mixture.history_) > -1e-9).all()

    def test_case_62_most_subjects_have_one_visit(self):
        table, labels = visits(220, (-0.5, 0, 0.5), n_single=130)
        assert adjusted_rand_score(labels[:90], SurfaceMixture(3, columns=COLUMNS).fit_predict(table)[:90]) > 0.7

    def test_a_bend_gets_more_nodes_and_honest_intervals(self):
        table, _ = visits(200, (0,))
        table["score"] += 8 * np.sin(table.month / 3)
        hidden = table.groupby("id").tail(1)
        shown = table.drop(hidden.index)
        imputer = SurfaceImputer(columns=COLUMNS, bounds=[[0, 24]]).fit(shown)
        mean, std = (np.diag(own) for own in imputer.predict_at(shown, hidden.month.to_numpy(), return_std=True))
        errors = mean - hidden.score
        assert 6 <= imputer.choices_["nodes"][0] <= 24 and errors.std() < 2.2
        assert 0.84 < (errors.abs() < 1.645 * std).mean() < 0.96

    @pytest.mark.parametrize("k", [1, 2, 4])
    def test_the_number_of_groups_is_found(self, k):
        X, labels = shapes(100, k)
        X = gappy(X, 0.2)
        mixture = SurfaceMixture("auto", **QUICK).fit(X)
        assert mixture.choices_["n_clusters"] == k != mixture.choices_["runner_up"]
        assert adjusted_rand_score(labels, mixture.labels_) > 0.95
        np.testing.assert_array_equal(mixture.predict(X), mixture.labels_)

    def test_the_papers_model_can_be_told_to_count(self):
        X, labels = shapes(90, 3)
        assert adjusted_rand_score(labels, SurfaceMixture("auto", covariance="isotropic").fit_predict(X)) > 0.95

    def test_the_cut_is_by_features_or_by_values(self):
        small_group = shapes(120, 2, labels=(np.arange(120) % 8 == 0).astype(int))
        for (X, labels), by in (bursts(80), "features"), (small_group, "values"):
            mixture = SurfaceMixture(2, **QUICK).fit(X)
            assert mixture.choices_["cut_by"] == by and adjusted_rand_score(labels, mixture.labels_) > 0.9


class TestPCA:
    X = shapes(120, 3)[0]

    def test_complete_data_gives_scikit_learns(self):
        ours = SurfacePCA(3, **QUICK).fit(self.X)
        theirs = PCA(3).fit(self.X)
        for name in "components_", "mean_", "explained_variance_", "explained_variance_ratio_":
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)
        scores = theirs.transform(self.X)
        np.testing.assert_allclose(ours.transform(self.X), scores, atol=1e-8)
        np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-8)
        assert SurfacePCA(0.9, **QUICK).fit(self.X).n_components_ == PCA(0.9).fit(self.X).n_components_

    def test_gaps_beat_interpolation_and_lose_no_variance(self, tmp_path):
        X = gappy(self.X, 0.6)
        exact = PCA(2).fit(self.X)
        wanted = exact.transform(self.X)
        pca = SurfacePCA(2).fit(X)
        lines = PCA(2).fit_transform(pd.DataFrame(X).interpolate(axis=1, limit_direction="both"))
        ours, theirs = (np.std(own * np.sign((own * wanted).sum(0)) - wanted) for own in (pca.transform(X), lines))
        assert ours < 0.6 * theirs
        np.testing.assert_allclose(pca.explained_variance_ratio_, exact.explained_variance_ratio_, atol=0.04)
        pca.save(tmp_path / "model.ckpt")
        np.testing.assert_array_equal(mssr_torch.load(tmp_path / "model.ckpt").transform(X), pca.transform(X))

    def test_regression_on_visits(self):
        table, labels = visits(90)
        pca = SurfacePCA(2, columns=COLUMNS, **QUICK)
        pipeline = make_pipeline(pca, Ridge()).fit(table[table.id < 60], labels[:60] * 1.5)
        assert pipeline.score(table[table.id >= 60], labels[60:] * 1.5) > 0.9
        assert pca.components_.shape == (2, len(pca.points_)) and pca.explained_variance_ratio_.sum() > 0.98

    def test_maps_with_land_and_channels_keep_their_shape(self):
        maps = gappy(self.X.reshape(120, 5, 6), 0.3)
        sea = np.arange(30).reshape(5, 6) > 3
        pca = SurfacePCA(2, mask=sea, **QUICK).fit(maps)
        assert (np.isfinite(pca.components_) == sea).all() and pca.inverse_transform([[0, 1]]).shape == (1, 5, 6)
        both = np.stack([self.X, 1000 * self.X[::-1]], 1)
        pca = SurfacePCA(4, channel_axis=1, **QUICK).fit(both)
        errors = (pca.inverse_transform(pca.transform(both)) - both).std((0, 2)) / both.std((0, 2))
        assert errors[0] == pytest.approx(errors[1], rel=0.1) and errors[0] < 0.4

    def test_too_many_components_are_refused(self):
        with pytest.raises(InputError, match=r"n_components.*at most 30"):
            SurfacePCA(31, **QUICK).fit(self.X)

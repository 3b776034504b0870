"""Choosing a ``Plan`` on held-out training data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mssr_torch.models import MixtureSSR
from mssr_torch.models.covariance import DenseCovariance, LearnedCovariance
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.engine import Engine
from mssr_torch.training.holdout import draw_rows, hide_points, hold_out_rows
from mssr_torch.training.judges import SURPRISE, ClassJudge, FillJudge, Judge, clearly_lower, surprise
from mssr_torch.training.kernel import fit_kernel, local_moments
from mssr_torch.training.learned import Levels, Plan, widen
from mssr_torch.training.search import walk
from mssr_torch.training.settings import is_auto

# Estimated seconds (see ``LearnedCovariance.cost``) for one pass of each kind, and for all of level 2.
KERNEL_PASS, TUNING_PASS, LEVEL_TWO = 0.05, 0.6, 8.0
# Numbers in all the components' covariances together.
MAX_COVARIANCE_NUMBERS = 25_000_000
# With fewer surfaces than this, points are held out so that every surface can still teach.
MIN_SURFACES_TO_SPLIT = 1000

STRENGTHS = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e4)
CLASS_STRENGTHS = (30.0, 200.0, 1500.0, math.inf)
STRETCHES = (0.18, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0)
AMPLITUDES = (0.12, 0.18, 0.25, 0.35, 0.5, 0.7, 1.0)
NOISES = (1 / 16, 1 / 4, 1.0, 4.0, 16.0, 64.0)
WARPS = (0.0, 0.05, 0.15, 0.4, 1.0)
BLURS = (0.0, 0.03, 0.1, 0.3, 0.8)


def covariance_size(model: MixtureSSR) -> int:
    """How many numbers one component's covariance holds."""
    assert isinstance(model.covariance, LearnedCovariance)
    return model.covariance.learned()[0].numel()


class Tuner:
    """Holds data out, fits the kernel, and then improves a plan one setting at a time.

    Args:
        blank: a model of one component a class.
        labels: (n,) classes; unlabelled surfaces take no part.
        classify: judge by the labels, not by hidden points.
    """

    def __init__(self, engine: Engine, blank: MixtureSSR, surfaces: Surfaces, labels: Tensor, classify: bool) -> None:
        part, settings = blank.covariance, engine.settings
        assert isinstance(part, LearnedCovariance)
        self.engine, self.blank, self.dense = engine, blank, isinstance(part, DenseCovariance)
        surfaces, labels = surfaces[labels >= 0], labels[labels >= 0]
        self.n_labelled = len(labels)
        width = max(1, int(surfaces.counts.double().mean()))
        seconds = 1e-6 * part.cost(width, len(surfaces.site.unique()))
        keep = draw_rows(
            labels,
            max(600 if self.dense else 100, min(10_000, int(TUNING_PASS / seconds))),
            engine.generator,
            at_least=5,
        )
        surfaces, labels = surfaces[keep], labels[keep]
        self.judge, surfaces, labels = self._hold_out(surfaces, labels, classify)

        moments = engine.world.once(lambda: local_moments(blank, surfaces, labels))
        few = draw_rows(
            labels, max(4, min(300, int(KERNEL_PASS / seconds / (1 if self.dense else 4)))), engine.generator
        )
        length = None if is_auto(settings.kernel_range) else float(settings.kernel_range)
        kernel = fit_kernel(blank, *moments, engine.batches(surfaces[few], labels[few], blank), length)
        if not is_auto(settings.noise):
            kernel = kernel._replace(noise=float(settings.noise) / float(blank.scale) ** 2)
        elif self.dense and width <= blank.basis.n_nodes:
            # Flat backgrounds drive the likelihood's noise to zero; the walk can still take it there.
            kernel = kernel._replace(noise=max(kernel.noise, 0.03 * float(kernel.deviation.square().mean())))
        self.levels = Levels(engine, blank, kernel, surfaces, labels)
        self.plan = Plan() if self.dense else Plan(strength=100.0, amplitude=1.0, class_strength=math.inf)
        if blank.n_components > 1 and self.n_labelled < blank.n_components * blank.basis.n_nodes:
            self.plan = replace(self.plan, class_strength=math.inf)  # too few for a class's own, until shown otherwise
        if not is_auto(settings.shrinkage):
            self.plan = replace(self.plan, strength=float(settings.shrinkage))
        self._models: dict[Plan, MixtureSSR] = {}
        self._losses: dict[Plan, Tensor] = {}

    def _hold_out(self, surfaces: Surfaces, labels: Tensor, classify: bool) -> tuple[Judge, Surfaces, Tensor]:
        """The judge, and the surfaces and labels left to train on."""
        engine, n = self.engine, len(surfaces)
        held = hold_out_rows(surfaces, labels, min(1500, n // 4), engine.generator)
        if classify and held.sum() >= 4:
            return (ClassJudge(engine, surfaces[held], labels[held], self.blank), surfaces[~held], labels[~held])
        complete = len(surfaces.values) >= 0.99 * n * len(surfaces.site.unique())
        if n >= (100 if complete else MIN_SURFACES_TO_SPLIT) and held.any():
            hidden = hide_points(surfaces[held], 0.5 if complete else 0.2, engine.generator)
            judge = FillJudge(engine, surfaces[held], labels[held], hidden, self.blank)
            return judge, surfaces[~held], labels[~held]
        hidden = hide_points(surfaces, 0.2, engine.generator)
        hidden[0] = False  # leave something to learn from
        return FillJudge(engine, surfaces, labels, hidden, self.blank), surfaces.where(~hidden), labels

    def model(self, plan: Plan) -> MixtureSSR:
        """The plan's model on the tuning data."""
        plain = replace(plan, warp=0.0, blur=0.0)
        if plain not in self._models:
            if plain == plan.level_two():
                start = self._models.get(self.plan.level_two())
                alike = (plan.class_strength is None) == (self.plan.class_strength is None)
                self._models[plain] = self.levels.classes(plain, start if alike else None)
            else:
                self._models[plain] = self.levels.trial_components(
                    self.model(plan.level_two()), self.levels.sizes(plan.members)
                )
        return widen(self._models[plain], plan)

    def losses(self, plan: Plan) -> Tensor:
        if plan not in self._losses:
            self._losses[plan] = self.judge.losses(self.model(plan))
        return self._losses[plan]

    def _adopt(self, plan: Plan) -> None:
        self.plan, needed = plan, {plan.level_two(), replace(plan, warp=0.0, blur=0.0)}
        self._models = {key: model for key, model in self._models.items() if key in needed}

    def _walk(self, name: str, values: Sequence[Any], budget: float = math.inf) -> None:
        def loss(value: Any) -> Tensor:
            plan = replace(self.plan, **{name: value})
            return self.losses(plan if self.levels.spent < budget or plan in self._losses else self.plan)

        self._adopt(replace(self.plan, **{name: walk(values, getattr(self.plan, name), loss, clearly_lower)}))

    def tune_classes(self) -> None:
        """Level 2, the settings that matter most first, until the budget is spent."""
        settings, n_classes = self.engine.settings, self.blank.n_components
        steps: list[tuple[str, Sequence[float]]] = [] if self.dense else [("amplitude", AMPLITUDES)]
        steps += [("strength", STRENGTHS)] * is_auto(settings.shrinkage)
        steps += [("stretch", STRETCHES)] * is_auto(settings.kernel_range)
        steps += [("noise", NOISES)] * is_auto(settings.noise)
        budget = LEVEL_TWO * (1 if self.dense else 2.5)
        if isinstance(self.judge, ClassJudge):  # the other settings would otherwise stand in for it
            self._walk_blur()
        if n_classes > 1 and self.dense and self.n_labelled < 2 * n_classes * self.blank.basis.n_nodes:
            self._walk("class_strength", (None, math.inf))
        for name, values in steps:
            self._walk(name, values, budget)
        if n_classes > 1 and self.plan.class_strength is not None:
            self._walk("class_strength", CLASS_STRENGTHS, 1.5 * budget)

    def tune_components(self, most_each: float) -> None:
        """Level 3: how local the components are, up to ``most_each`` a class, and how much to widen them."""
        settings, n_classes = self.engine.settings, self.blank.n_components
        self._widen()
        if not is_auto(settings.n_components):
            self._adopt(replace(self.plan, members=1.0))
        else:
            typical = self.levels.data.n_surfaces / n_classes
            room = MAX_COVARIANCE_NUMBERS / covariance_size(self.blank) / n_classes
            most = min(
                most_each, settings.max_components, typical / 12, room * self.levels.data.n_surfaces / self.n_labelled
            )
            ladder = sorted({g for g in (3, 9, 27) if g <= most} | ({int(most)} if 2 <= most < 27 else set()))
            ladder = [g for g in ladder if g == ladder[-1] or 1.5 * g <= ladder[-1]]
            self._walk("members", [math.inf, *(typical / g for g in ladder)])
            tried = [p for p in self._losses if replace(p, members=self.plan.members) == self.plan]
            self.engine.searches[self.judge.name] = [
                (max(1, round(typical / p.members)), float(self._losses[p].mean())) for p in tried
            ]
        self._widen()

    def _widen(self) -> None:
        if self.dense:
            self._walk("warp", WARPS)
        self._walk_blur()

    def _walk_blur(self) -> None:
        if is_auto(self.engine.settings.noise):
            self._walk("blur", BLURS if self.dense else BLURS[:3])

    def calibrate(self) -> dict[str, Any]:
        return self.judge.calibrate(self.model(self.plan))


def held_out_components(engine: Engine, levels: Levels, base: MixtureSSR) -> int:
    """The number of clusters: add components while they make held-out surfaces likelier.

    BIC would count every entry of a shrunk covariance as free, and so always answer 1.
    """
    n = levels.data.n_surfaces
    held = draw_rows(levels.data.labels, min(1000, n // 3), engine.generator, at_least=0)
    if held.sum() < 3:
        return 1
    train, test = levels.only(~held), levels.data.only(held)
    tried = engine.searches[SURPRISE] = []
    best, best_losses, misses = 1, torch.empty(0), 0
    for g in (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32, 40):
        if g > 1 and (g > min(engine.settings.max_components, n / 6) or misses == 2):
            break
        model = train.tied_components(base, g)
        losses = surprise(model, test)
        tried.append((g, float(losses.mean())))
        gain = best_losses - losses if g > 1 else None
        # A small steady gain comes from any skew in a cluster; a real one is worth a good part of a nat.
        if gain is None or gain.mean() > 0.1 + gain.std() / math.sqrt(len(gain)):
            best, best_losses, misses = g, losses, 0
        else:
            misses += 1
    return best

"""What one run of training remembers between passes: its history, when to stop, and its acceleration."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.models import EMState

# Extrapolation keeps three copies of the parameters, which is not worth it past this many.
MAX_EXTRAPOLATED = 10_000_000


@dataclass
class Progress:
    """Plain values and tensors, so that it can be saved and a run resumed from it."""

    objectives: list[float] = field(default_factory=list)  # before each iteration, and after the last
    log_likelihoods: list[float] = field(default_factory=list)
    entropy: float = 0.0
    n_iter: int = 0
    n_updates: int = 0  # of stepwise EM, or of an optimiser
    converged: bool = False
    done: bool = False
    # With a validation set
    validation: list[float] = field(default_factory=list)  # its log-likelihood a surface, at first and after each epoch
    is_closing: bool = False  # whether the next epoch is the last, and learns from that set too
    # Gradient descent
    step_scores: list[float] = field(default_factory=list)  # each minibatch's log-likelihood a reading
    optimiser: dict[str, Any] | None = None  # its state, until the run is done
    # SQUAREM (Varadhan and Roland 2008)
    path: list[Tensor] = field(default_factory=list)
    fallback: dict[str, Tensor] | None = None
    reach: float = 4.0

    def latest_gain(self, n_batches: int) -> float:
        """What the last quarter of a pass over that many minibatches gained on the same ones a pass before."""
        if len(self.step_scores) < 2 * n_batches:
            return math.inf
        count = max(1, n_batches // 4)
        return (sum(self.step_scores[-count:]) - sum(self.step_scores[-n_batches - count : -n_batches])) / count

    def accepts(self, objective: float, model: EMState) -> bool:
        """Whether the pass just made stands. An extrapolation that lost is undone."""
        fallback = self.fallback
        self.fallback = None
        if fallback is not None and not objective >= self.objectives[-1]:
            model.load_state_dict(fallback)
            self.reach = max(2.0, self.reach / 4)
            return False
        if not math.isfinite(objective):
            raise FloatingPointError("the likelihood is no longer finite; try dtype='float64'")
        return True

    def stop_early(self, model: nn.Module) -> None:
        """End the run where a callback stopped it, without an extrapolation that no pass has checked."""
        if self.fallback is not None:
            model.load_state_dict(self.fallback)
        self.fallback = None
        self.done = True

    def extrapolate(self, model: EMState) -> None:
        """After every two plain steps, leap along their path. The next pass judges the leap."""
        size = sum(buffer.numel() for buffer in model.buffers())
        if size > MAX_EXTRAPOLATED:
            return
        self.path.append(model.pack())
        if len(self.path) < 3:
            return
        start, middle, end = self.path
        self.path = []
        first = middle - start
        second = end - 2 * middle + start
        length = float(torch.linalg.vector_norm(first, dtype=torch.float64) / second.double().norm())
        if not length > 1.2:
            self.path = [end]
            return
        if length >= self.reach:
            length = self.reach
            self.reach = min(2 * self.reach, 64.0)
        # A coarse length keeps rounding differences, such as between batch sizes, from growing.
        length = 2 ** (math.floor(4 * math.log2(length)) / 4)
        self.fallback = {name: value.clone() for name, value in model.state_dict().items()}
        model.unpack(start + 2 * length * first + length**2 * second)

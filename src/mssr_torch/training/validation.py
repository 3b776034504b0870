"""Scoring a mixture between the epochs of its training."""

from typing import Any

import torch
from torch import Tensor

from mssr_torch.execution.batches import Batches, Block


def log_likelihood(model: Any, data: Batches) -> float:
    """The mean log density of the surfaces, with their labels where they have any."""

    def of_block(block: Block) -> Tensor:
        return model.joint_log_prob(block.design, block.label, exact=False).logsumexp(1)

    return float(data.map(of_block).mean())


def accuracy(model: Any, data: Batches) -> float | None:
    """The share of the labelled surfaces whose class is the likeliest (eq. 38). None if there are no classes."""
    is_labelled = data.labels >= 0
    if model.n_groups == 1 or not is_labelled.any():
        return None
    guesses = data.map(lambda block: model.by_group(model.joint_log_prob(block.design, exact=False)).argmax(1))
    return float((guesses == data.labels)[is_labelled].mean(dtype=torch.float64))

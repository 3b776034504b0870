"""A Markov prior on the classes of samples that are neighbours: pixels in a field, or dates in a chain.

Along a link of strength s, two samples are drawn with probability s from a joint table of classes, and otherwise
independently. Belief propagation gives each one's posterior: exactly on a chain, and closely on a field.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class MarkovSettings:
    #: The strengths that are tried for a field. Beyond these, small fields are swallowed.
    strengths: tuple[float, ...] = (0.0, 0.15, 0.3, 0.45, 0.6)
    #: Messages travel one link a round. On a field, further ones would come back round and count twice.
    field_rounds: int = 2
    chain_rounds: int = 60
    #: Further rounds are left out once what the samples are told changes by less than this on average.
    settled: float = 1e-4
    #: No class is less likely than this on a sample's own evidence, since no model is that sure by right.
    floor: float = 1e-4
    #: EM's iterations for a chain's transitions, and the count that each of those starts with.
    chain_iterations: int = 15
    prior_count: float = 0.5


SETTINGS = MarkovSettings()


@dataclass(frozen=True)
class Links:
    pairs: Tensor  # (2, e) samples; in a chain, the earlier first
    weights: Tensor  # (e,) from 0 to 1: each link's share of the full strength

    def among(self, rows: Tensor) -> "Links":
        """The links between some samples, which are numbered by their place in the rising (m,) ``rows``."""
        is_kept = torch.isin(self.pairs, rows).all(0)
        return Links(torch.searchsorted(rows, self.pairs[:, is_kept].contiguous()), self.weights[is_kept])


@dataclass(frozen=True)
class MarkovPrior:
    """Of k classes.

    Attributes:
        strength: from 0, for independent samples, to 1.
        transitions: (k, k) from a date's class to the next one's. A field has none, and its neighbours share a class.
        share_rounds: of proportional fitting, which gives each class of a smoothed field its share back.
    """

    strength: float
    transitions: Tensor | None = None
    share_rounds: int = 8

    def _messages(self, evidence: Tensor, shares: Tensor, links: Links) -> tuple[Tensor, Tensor, Tensor]:
        """(k, n) the product of what each sample is told; and (k, e) the belief at each end, without its link."""
        first, second = links.pairs.to(evidence.device)
        strengths = self.strength * links.weights.to(evidence)
        forward, backward = evidence.new_ones(2, len(evidence), len(first))
        told = torch.ones_like(evidence)
        for _ in range(SETTINGS.field_rounds if self.transitions is None else SETTINGS.chain_rounds):
            beliefs = evidence * told
            at_first = _normalised(beliefs[:, first] / backward)
            at_second = _normalised(beliefs[:, second] / forward)
            if self.transitions is None:
                forward = at_first / shares
                backward = at_second / shares
            else:
                ratios = self.transitions.to(evidence) / shares.T
                forward = ratios.T @ at_first
                backward = ratios @ at_second
            forward, backward = (
                message.sub(1).mul_(strengths).add_(1).clamp(min=1e-6) for message in (forward, backward)
            )
            logs = torch.zeros_like(told).index_add_(1, second, forward.log()).index_add_(1, first, backward.log())
            before = told
            told = (logs - logs.amax(0)).exp().clamp(min=1e-20)
            if (told - before).abs().mean() < SETTINGS.settled:
                break
        return told, at_first, at_second

    def posterior(self, probabilities: Tensor, links: Links) -> Tensor:
        """(n, k) from each sample's (n, k) probabilities alone."""
        if not self.strength or not links.pairs.shape[1]:
            return probabilities
        evidence = _evidence(probabilities)
        shares = evidence.mean(1, keepdim=True)
        if self.transitions is not None:
            return _normalised(evidence * self._messages(evidence, shares, links)[0]).T.to(probabilities)
        # Neighbours' errors go together, so under the true shares their messages would blow every rare class up.
        found = _normalised(evidence * self._messages(evidence, torch.full_like(shares, 1 / len(shares)), links)[0])
        for _ in range(self.share_rounds):  # neighbours say where a class lies, and not how much there is of it
            found = _normalised(found * shares / found.mean(1, keepdim=True))
        return found.T.to(probabilities)

    def fit_of(self, probabilities: Tensor, links: Links) -> float:
        """The pseudo-likelihood: how well each sample's neighbours foretell its own readings, in nats over none."""
        evidence = _evidence(probabilities)
        shares = evidence.mean(1, keepdim=True)
        foretold = _normalised(shares * self._messages(evidence, shares, links)[0])
        return float((foretold * evidence / shares).sum(0).log().mean())

    @classmethod
    def for_a_field(cls, probabilities: Tensor, links: Links) -> "MarkovPrior":
        return max(map(cls, SETTINGS.strengths), key=lambda prior: prior.fit_of(probabilities, links))

    @classmethod
    def for_a_chain(cls, probabilities: Tensor, links: Links) -> "MarkovPrior":
        """With the transitions of Baum and Welch's EM."""
        evidence = _evidence(probabilities).double()
        shares = evidence.mean(1)
        prior = cls(1.0, (torch.eye(len(shares)) + shares) / 2)
        is_step = links.weights == 1
        for _ in range(SETTINGS.chain_iterations):
            assert prior.transitions is not None
            _, at_first, at_second = prior._messages(evidence, shares[:, None], links)
            joint = at_first[:, None, is_step] * (prior.transitions / shares)[..., None] * at_second[:, is_step]
            counts = (joint / joint.sum((0, 1))).sum(2) + SETTINGS.prior_count
            prior = replace(prior, transitions=counts / counts.sum(1, keepdim=True))
        return prior


def _normalised(weights: Tensor) -> Tensor:
    return weights / weights.sum(0)


def _evidence(probabilities: Tensor) -> Tensor:
    return _normalised(probabilities.T.float().clamp(min=SETTINGS.floor).contiguous())

"""What a new kind of mixture subclasses, under the name that the first releases gave it."""

from mssr_torch.models.mixture.covariance import Components, Covariance

__all__ = ["Components", "Covariance"]

"""Latent classes of curves: growth mixtures, with the figures that a paper reports of them."""

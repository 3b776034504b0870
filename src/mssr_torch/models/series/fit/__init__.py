"""Fitting the candidates for a series, and weighing them on held-out readings."""

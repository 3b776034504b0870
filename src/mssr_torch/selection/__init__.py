"""Choosing settings: held-out data, scores, the search, calibration and the effort budget."""

"""Scores, figures and the HTML report of a run."""

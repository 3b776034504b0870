"""Batched linear algebra, threads and compiled loops. Nothing here knows a model."""

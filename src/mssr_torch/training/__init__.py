"""The EM loop, and the recipes that run it to initialise, select and fit a model."""

"""The Lightning layer: the modules, convergence, callbacks and resuming."""

"""The Lightning layer: the EM module, minibatches, convergence, callbacks, processes and resuming."""

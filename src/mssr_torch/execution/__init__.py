"""How work is carried out, in a fit or a prediction: in minibatches, on several processes, and on a device."""

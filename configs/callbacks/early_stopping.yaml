early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: log_likelihood
  mode: max
  min_delta: 0.01
  patience: 3

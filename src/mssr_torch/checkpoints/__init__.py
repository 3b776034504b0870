"""The files that hold models: ``model.ckpt``, Lightning's checkpoints, and their earlier versions."""

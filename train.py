"""Run a task from a checkout: ``python train.py task=classify``. An install calls this ``mssr``."""

from mssr_torch.cli import main

if __name__ == "__main__":
    main()

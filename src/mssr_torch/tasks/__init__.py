"""One short file a task."""

from contextlib import closing, suppress
from importlib import import_module
from pathlib import Path

from omegaconf import DictConfig

from mssr_torch.errors import SettingError, check_choice
from mssr_torch.execution.isolation import isolated
from mssr_torch.tasks import settings, trainer_settings
from mssr_torch.tasks.run import Run

TASKS = ("classify", "cluster", "compress", "forecast", "impute", "inspect", "predict")


def run_task(config: DictConfig, folder: Path) -> None:
    """Run ``config.task`` and write its results into ``folder``."""
    try:
        check_choice("task.name", config.task.name, TASKS)
        trainer_settings.translate(config)
        settings.check(config)
        with closing(Run(config, folder)) as run:
            if config.task.name != "predict":  # which reads as its model remembers
                with isolated():
                    run.load()
            maps_places = config.task.name in ("classify", "cluster") and run.main.is_stack
            # Only now, so that a refusal need not wait for it.
            task = import_module(f"{__name__}.{'places' if maps_places else config.task.name}")
            with isolated():
                task.run(run)
                if run.writes:
                    run.finish()
    except SettingError as error:
        raise SettingError(settings.config_key(config, error.key), error.value, error.accepts) from error
    finally:
        with suppress(OSError):
            folder.rmdir()  # Hydra makes it before anything is checked; this fails unless it is empty

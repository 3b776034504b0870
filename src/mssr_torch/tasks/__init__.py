"""One short file a task."""

from contextlib import closing, suppress
from pathlib import Path

from omegaconf import DictConfig

from mssr_torch.errors import SettingError, check_choice
from mssr_torch.tasks import classify, cluster, compress, impute, inspect, predict, settings
from mssr_torch.tasks.run import Run
from mssr_torch.training.isolation import isolated

TASKS = {
    "classify": classify.run,
    "cluster": cluster.run,
    "compress": compress.run,
    "impute": impute.run,
    "inspect": inspect.run,
    "predict": predict.run,
}


def run_task(config: DictConfig, folder: Path) -> None:
    """Run ``config.task`` and write its results into ``folder``."""
    try:
        check_choice("task.name", config.task.name, TASKS)
        settings.check(config)
        with isolated(), closing(Run(config, folder)) as run:
            TASKS[config.task.name](run)
            if run.writes:
                run.finish()
    except SettingError as error:
        raise SettingError(settings.config_key(config, error.key), error.value, error.accepts) from error
    finally:
        with suppress(OSError):
            folder.rmdir()  # Hydra makes it before anything is checked; this fails unless it is empty

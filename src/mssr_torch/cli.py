"""The ``mssr`` command: Hydra's command line, with errors that fit on one line."""

import argparse
import glob
import os
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mssr_torch.errors import InputError, SettingError, WorkerError
from mssr_torch.garbage import sparing_imports

_GROUPS = ("task", "model", "data", "basis")
_EXPECTED = (HydraException, OmegaConfBaseException, InputError, WorkerError, FloatingPointError, OSError)
# Keys whose values are the user's own words, which Hydra's grammar would trip over or read as numbers.
_TEXT = re.compile(
    r"(output_dir|checkpoint|basis\.path|data\.(root|path|test_path|labels|test_labels|mask|variable|dim|id|value|label"
    r"|delimiter|decimal|coords|stations|sheet|dates|quality|channel|groups|units|errors|covariates|angle|classes)"
    r"|task\.(?:points|regions))=(.+)"
)
# What configs/config.yaml tells Hydra, for a saved config, which has no such section.
_HYDRA_SETTINGS = (
    "hydra.run.dir='${expanduser:${output_dir}}'",
    "hydra.sweep.dir='${expanduser:${output_dir}}'",
    "hydra.output_subdir=null",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
)
OmegaConf.register_new_resolver("expanduser", lambda path: os.path.expanduser(str(path)), replace=True)


def config_folder() -> Path:
    """``configs/``: inside the installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parent
    return package / "configs" if (package / "configs").is_dir() else package.parents[1] / "configs"


def _quoted(argument: str, sweeping: bool) -> str:
    match = _TEXT.fullmatch(argument)
    if (
        not match
        or match[3] == "null"
        or re.search(r"^\[?['\"]|\$\{", match[3])
        or (sweeping and "," in match[3][1:] and match[3][0] != "[")
    ):
        return argument
    if match[2] in ("errors", "angle") and re.fullmatch(r"[-+.\deE]+|true|false|\{.*\}", match[3]):
        return argument  # a number or a switch, and no name
    takes_lists = match[2] in ("dim", "errors", "covariates", "angle", "classes")
    listed = match[1] == "data.coords" or (takes_lists and match[3][0] == "[")
    # A single name may itself be in brackets, as a concentration is.
    listed |= match[1] in ("data.variable", "data.value", "data.id") and bool(re.fullmatch(r"\[.+,.+\]", match[3]))
    parts = [part.strip() for part in match[3].removeprefix("[").removesuffix("]").split(",")] if listed else [match[3]]
    text = ",".join("'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + (m[2] and "\\'"), part) + "'" for part in parts)
    return f"{match[1]}=[{text}]" if listed else f"{match[1]}={text}"


def _appended(argument: str) -> str:
    """Any of Lightning's names may follow ``trainer.``, and the task then translates it or names ours."""
    return f"++{argument}" if re.match(r"trainer\.\w+=", argument) else argument


def _with_own_config(arguments: list[str]) -> list[str]:
    """Arguments that may name a config of the user's, such as a run's ``config.yaml``, as a shell user means them."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-path", "-cp")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--config-name", "-cn", default="config")
    parser.add_argument("--cfg", "-c")  # or it would pass for the start of those above
    given, rest = parser.parse_known_args(arguments)
    flags = [f"--config-name={given.config_name}", *([f"--cfg={given.cfg}"] if given.cfg else [])]
    folders = []
    for flag, value in (("--config-path", given.config_path), ("--config-dir", given.config_dir)):
        if value is not None:
            # Hydra would look for a relative path beside this file.
            folder = Path(value).expanduser().resolve()
            flags.append(f"{flag}={folder if folder.is_dir() else value}")
            folders.append(folder)
    name = given.config_name.removesuffix(".yaml") + ".yaml"
    primary = next((folder / name for folder in folders if (folder / name).is_file()), None)
    if primary is None or not {"hydra", "defaults"}.isdisjoint(map(str, OmegaConf.load(primary))):
        return [*flags, *rest]
    at = next((k for k, argument in enumerate(rest) if "=" in argument and argument[0] != "-"), len(rest))
    return [*flags, *rest[:at], *_HYDRA_SETTINGS, *rest[at:]]


def _check_groups(arguments: list[str]) -> None:
    if any(argument.startswith(("--config-", "-c", "hydra.searchpath")) for argument in arguments):
        return  # the user's own config folder may add options
    for key, _, values in (argument.partition("=") for argument in arguments):
        if key in _GROUPS and "(" not in values:
            options = sorted(path.stem for path in (config_folder() / key).glob("*.yaml"))
            for value in values.split(","):
                if value not in options:
                    raise SettingError(key, value, ", ".join(options))


def _explain(error: Exception, arguments: list[str]) -> str:
    """Hydra's complaint in one line; for an unknown key, with the keys that exist."""
    match = re.search(r"Could not override '([\w.]+)'", str(error))
    if not match:
        culprit = getattr(error, "override", None)
        return f"cannot read {culprit}: quote the value" if culprit else " ".join(str(error).split())
    section, _, name = match[1].rpartition(".")
    for option in sorted((config_folder() / (section or "-")).glob("*.yaml")):
        if name in OmegaConf.load(option):
            return f"{match[1]} needs {section}={option.stem}"
    groups = [a.split(",")[0] for a in arguments if a.partition("=")[0] in _GROUPS]
    with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        config = hydra.compose("config", groups)
    known = OmegaConf.select(config, section)
    keys = (
        [f"{section}.{key!s}" for key in known] if section and isinstance(known, DictConfig) else list(map(str, config))
    )
    return f"{match[1]} is not a setting; there are {', '.join(keys)}"


def _check_path(config: DictConfig, folder: Path) -> None:
    """A mistyped path is the commonest refusal, and need not wait for torch."""
    if config.data.name == "file" and config.data.path is not None:
        path = Path(str(config.data.path)).expanduser()
        if not path.exists() and not glob.has_magic(str(path)):
            with suppress(OSError):
                folder.rmdir()  # Hydra has made it; this fails unless it is empty
            raise InputError(f"{path} does not exist")


def _run(config: DictConfig, debugging: bool) -> None:
    from hydra.core.hydra_config import HydraConfig

    job = HydraConfig.get()
    if job.mode is not None and job.mode.name == "MULTIRUN":
        print(f"\nRun {job.job.num}: {' '.join(job.overrides.task)}")
    resume = f"Stopped. To resume, repeat the command with output_dir={config.output_dir}"
    try:
        folder = Path(job.runtime.output_dir)
        _check_path(config, folder)
        from mssr_torch.tasks import run_task

        run_task(config, folder)
    except KeyboardInterrupt:
        _stop(resume, 128 + signal.SIGINT)
    except SystemExit:  # from SIGTERM
        _stop(resume, 128 + signal.SIGTERM)
    except _EXPECTED as error:  # stop here, before Hydra adds lines of its own
        if debugging:
            raise
        _stop(f"Error: {error}", 1)


def _stop(message: object, status: int) -> NoReturn:
    print(" ".join(str(message).splitlines()), file=sys.stderr)
    sys.exit(status)


def _main() -> None:
    arguments = sys.argv[1:]
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra lets errors through to here
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))

    def run(config: DictConfig) -> None:
        _run(config, debugging)

    try:
        _check_groups(arguments)
        sweeping = bool({"-m", "--multirun"} & set(arguments))
        sys.argv[1:] = _with_own_config([_appended(_quoted(argument, sweeping)) for argument in arguments])
        hydra.main(str(config_folder()), "config", version_base="1.3")(run)()
    except KeyboardInterrupt:
        _stop("Stopped.", 128 + signal.SIGINT)
    except _EXPECTED as error:
        if debugging:
            raise
        _stop(f"Error: {_explain(error, arguments) if isinstance(error, HydraException) else error}", 1)
    finally:
        if not debugging:
            del os.environ["HYDRA_FULL_ERROR"]


def main() -> None:
    """Run the command in ``sys.argv``."""
    with sparing_imports():
        _main()

"""Running one job in several processes, on one machine or many.

The helpers run this module, not the user's script, so a fit can be started from a notebook or a test.
"""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

import torch
import torch.distributed as dist

from mssr_torch.errors import InputError, WorkerError
from mssr_torch.execution.processes import Processes
from mssr_torch.garbage import sparing_imports
from mssr_torch.numerics import threads

T = TypeVar("T")


def is_first_launcher(devices: int, num_nodes: int) -> bool:
    """Whether this process will be rank 0, which alone writes files."""
    return devices * num_nodes == 1 or _first_rank(devices, num_nodes) == 0


def _started_by_torchrun() -> bool:
    return "RANK" in os.environ and "LOCAL_RANK" in os.environ


def _first_rank(devices: int, num_nodes: int) -> int:
    if _started_by_torchrun():
        if (size := os.environ.get("WORLD_SIZE")) != str(devices * num_nodes):
            raise InputError(f"torchrun started {size} processes, but devices × num_nodes is {devices * num_nodes}")
        return int(os.environ["RANK"])
    if num_nodes == 1:
        return 0
    missing = [name for name in ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK") if name not in os.environ]
    if missing:
        raise InputError(f"num_nodes={num_nodes} needs the environment variables {', '.join(missing)}")
    if os.environ["NODE_RANK"] not in map(str, range(num_nodes)):
        raise InputError(f"NODE_RANK must be 0 to {num_nodes - 1}, not {os.environ['NODE_RANK']}")
    return int(os.environ["NODE_RANK"]) * devices


def launch(job: Callable[[Processes], T], helper_job: Callable[[Processes], object], devices: int, num_nodes: int) -> T:
    """Run ``job`` here and ``helper_job`` in ``devices - 1`` new processes, all in one process group."""
    if devices * num_nodes == 1:
        return job(Processes())
    processes = Processes(_first_rank(devices, num_nodes), devices * num_nodes, devices)
    external = _started_by_torchrun()
    n_threads = threads.count() if external else max(1, threads.count() // devices)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mssr-")))
        meeting = "env://" if external or num_nodes > 1 else (folder / "meeting").as_uri()
        ranks = [] if external else range(processes.rank + 1, processes.rank + devices)
        helpers = {rank: stack.enter_context(_helper(folder / f"{rank}.log")) for rank in ranks}
        try:
            for rank, helper in helpers.items():
                _brief(helper, (helper_job, Processes(rank, processes.size, devices), meeting, n_threads))
            with _joined(processes, meeting, n_threads):
                return job(processes)
        except (RuntimeError, BrokenPipeError) as error:
            if not _lost_contact(error):
                raise
            reasons = [_last_words(rank, helper, folder) for rank, helper in helpers.items()]
            reason = "; ".join(filter(None, reasons)) or "a process on another machine stopped or cannot be reached"
            raise WorkerError(f"the fit stopped because {reason}. Saved progress is intact") from error


def _lost_contact(error: Exception) -> bool:
    return isinstance(error, dist.DistError | BrokenPipeError) or "gloo" in str(error).lower()


@contextmanager
def _helper(log: Path) -> Iterator["subprocess.Popen[bytes]"]:
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command = [sys.executable, "-m", __name__]
    pipe = subprocess.PIPE
    with log.open("wb") as errors, subprocess.Popen(command, 0, None, pipe, pipe, errors, env=environment) as helper:
        try:
            yield helper
        finally:
            helper.kill()


def _brief(helper: "subprocess.Popen[bytes]", brief: tuple[object, ...]) -> None:
    """Hand over the job, and wait to hear that it loaded: the rendezvous would wait for a dead helper."""
    import cloudpickle

    assert helper.stdin and helper.stdout
    with open(helper.stdin.fileno(), "wb", closefd=False) as pipe:
        cloudpickle.dump(brief, pipe)
    if not helper.stdout.readline():
        raise BrokenPipeError


def _last_words(rank: int, helper: "subprocess.Popen[bytes]", folder: Path) -> str:
    try:
        status = helper.wait(5)
    except subprocess.TimeoutExpired:
        return ""
    lines = (folder / f"{rank}.log").read_text(errors="replace").strip().splitlines()
    return f"worker {rank} " + (f"was killed by signal {-status}" if status < 0 else f"failed: {''.join(lines[-1:])}")


@contextmanager
def _joined(processes: Processes, meeting: str, n_threads: int) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(threads.pooled(n_threads))
        if meeting != "env://" and sys.platform == "linux" and "GLOO_SOCKET_IFNAME" not in os.environ:
            os.environ["GLOO_SOCKET_IFNAME"] = "lo"  # one machine needs no open port
            stack.callback(os.environ.pop, "GLOO_SOCKET_IFNAME")
        if not dist.is_initialized():
            backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"
            dist.init_process_group(backend, meeting, world_size=processes.size, rank=processes.rank)
            stack.callback(dist.destroy_process_group)
        yield
        processes.gather([])  # nobody hangs up while another still listens


def _serve() -> None:
    import cloudpickle

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the launcher's to handle
    launcher = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    job, processes, meeting, n_threads = cloudpickle.load(sys.stdin.buffer)
    print("ready", file=launcher, flush=True)
    with _joined(processes, meeting, n_threads):
        job(processes)


if __name__ == "__main__":
    with sparing_imports():
        _serve()

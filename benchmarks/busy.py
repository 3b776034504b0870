"""Time the default command alone, and two copies at once with default threads and with one thread each."""

import os
import subprocess
import sys
import tempfile
import time

from common import Bench, table

ROUNDS = 2
COMMAND = [sys.executable, "-c", "from mssr_torch.cli import main; main()"]


def at_once(copies: int, threads: str) -> dict[str, float]:
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("OMP_", "MKL_"))}
    environment |= {} if threads == "default" else {"OMP_NUM_THREADS": threads}
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        runs = [
            subprocess.Popen([*COMMAND, f"output_dir={folder}/{k}"], env=environment, stdout=subprocess.DEVNULL)
            for k in range(copies)
        ]
        if any([run.wait() for run in runs]):  # noqa: C419 (wait for all)
            sys.exit("the command failed")
        return {"seconds": time.perf_counter() - start}


def main() -> None:
    bench, cases = Bench(__doc__, ["busy"]), [(1, "default"), (2, "default"), (2, "1")]
    rounds = [[bench.measure(at_once, *case, tag=f"round{k}")["seconds"] for case in cases] for k in range(ROUNDS)]
    rows = [[*case, round(min(seconds))] for case, seconds in zip(cases, zip(*rounds, strict=True), strict=True)]
    table("The default command", ["Copies at once", "Threads each", "Seconds"], rows)


if __name__ == "__main__":
    main()

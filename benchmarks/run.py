"""Measure some suites, save their figures in results.json, and write their tables into the docs."""

import argparse
from importlib import import_module

#: These together take under an hour on two cores.
DEFAULT = ("digits", "images", "gaps", "anywhere", "values", "places", "curves", "classes")
SUITES = ("release", *DEFAULT, "forecasts", "channels", "bases", "paper", "speed", "peers", "suite")
KINDS = ("ours", "release", "peers")
MEASURED = {kind: {kind} for kind in KINDS} | {"all": set(KINDS), "nothing": set()}


def tables_of(suite: str, bench) -> dict[str, str]:
    """The text of each table of a suite, by name. One that lacks a figure is left out."""
    texts = {}
    machines = ""
    for table in import_module(suite).tables(bench):
        machines = "; ".join(sorted(bench.machines - {""})) or machines  # a table may sum up the one before it
        bench.machines.clear()
        if table.is_complete:
            texts[table.name] = f"{table}\n\n*Measured by `python benchmarks/run.py {suite}` on {machines}.*"
        else:
            print(f"{table.name}: some figures have not been measured, so the docs keep their table\n\n{table}\n")
    return texts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=DEFAULT, help=f"any of {', '.join(SUITES)}; or gpu")
    parser.add_argument("--measure", choices=MEASURED, default="ours", help="the other figures are taken as saved")
    parser.add_argument("--resume", action="store_true", help="measure only what has no saved figures")
    parser.add_argument("--only", metavar="PATTERN", help="of the wide suite, the tasks whose names match")
    parser.add_argument("--quick", action="store_true", help="of the wide suite, the cheaper tasks")
    options = parser.parse_args()
    if options.suites == ["gpu"]:  # which runs where the other suites' libraries and data are absent
        return import_module("gpu").main()
    from bench import Bench
    from tables import PAGES, write_into

    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {', '.join(sorted(unknown))}; choose among {', '.join(SUITES)}")

    only = import_module("suite").QUICK if options.quick else options.only
    bench = Bench(MEASURED[options.measure], options.resume, only)
    for suite in sorted(set(options.suites), key=SUITES.index):
        texts = tables_of(suite, bench)
        for name, text in texts.items():
            print(f"{name}\n\n{text}\n", flush=True)
        for page in PAGES:
            write_into(page, texts)


if __name__ == "__main__":
    main()

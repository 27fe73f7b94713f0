"""Run the checks, and then the timings. Arguments choose parts, by their names or their kinds."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from .parts import MACHINE, PARTS
from .running import OUT_OF_TIME, PASSED, ROOT, Log, is_failure, run

SECONDS = 570  # for the whole run
MOST_PROCESSES = 16


def chosen_parts(words, on_cpu):
    if words:
        return [part for part in PARTS if part.name in words or part.kind in words]
    return [part for part in PARTS if part.on_cpu or not on_cpu]


def run_all(parts, log, deadline, on_cpu):
    """Each part's outcome. Times at a CPU's small sizes say little, so there the timings run side by side too."""
    together = [part for part in parts if on_cpu or part.kind in ("check", "rehearsal")]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()

    def outcome_of(part):
        return run(part, log, deadline)[0]

    with ThreadPoolExecutor(min(cores, MOST_PROCESSES)) as pool:
        outcomes = dict(zip(together, pool.map(outcome_of, together), strict=True))
    return outcomes | {part: outcome_of(part) for part in parts if part not in together}


def main(words):
    names = [part.name for part in PARTS] + sorted({part.kind for part in PARTS})
    unknown = [word for word in words if word not in names]
    if unknown:
        sys.exit(f"No part is called {unknown[0]}. Choose from {', '.join(names)}.")
    began = time.monotonic()
    deadline = began + SECONDS
    log = Log(Path(os.environ.get("OUT") or ROOT / "output" / "gpu"))

    outcome, lines = run(MACHINE, log, deadline)
    if outcome != PASSED:
        sys.exit("The package did not start. If a module is missing, see `make gpu-packages` in docs/devices.md.")
    on_cpu = "platform cpu" in lines
    if on_cpu:
        log.write("JAX found no accelerator. The sizes are small, and the times show only that the code runs.")

    outcomes = run_all(chosen_parts(words, on_cpu), log, deadline, on_cpu)
    failed = [part.name for part, outcome in outcomes.items() if is_failure(part, outcome)]
    unfinished = [part.name for part, outcome in outcomes.items() if outcome == OUT_OF_TIME]
    log.write(f"{len(outcomes)} parts took {time.monotonic() - began:.0f} s. The results are in {log.results}.")
    if unfinished:
        log.write(f'Some ran out of time. Run them by: make gpu ONLY="{" ".join(unfinished)}"')
    if failed:
        log.write(f"FAILED: {', '.join(failed)}. See {log.errors}.")
        sys.exit(1)


if __name__ == "__main__":
    with TemporaryDirectory() as cache:
        os.environ.setdefault("KLBARY_CACHE", cache)
        main(sys.argv[1:])

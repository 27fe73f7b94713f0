"""Running a part under a time limit, and writing what it prints as that comes.

This process never imports JAX, so that it holds none of the card's memory.
"""

import contextlib
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from tempfile import TemporaryFile

import psutil

ROOT = Path(__file__).parents[2]
CARRIED = ROOT / ".gpu-packages"  # which `make gpu-packages` fills

PASSED = "passed"
FAILED = "FAILED"
OUT_OF_TIME = "out of time"


class Log:
    """The results, which are also printed, and a second file of what the parts wrote to their standard error."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.results = folder / "results.txt"
        self.errors = folder / "errors.txt"
        self.results.write_text("")
        self.errors.write_text("")
        self._lock = threading.Lock()

    def write(self, line):
        with self._lock, self.results.open("a") as file:
            print(line, file=file)
            print(line, flush=True)

    def write_errors(self, name, text):
        with self._lock, self.errors.open("a") as file:
            print(f"# {name}\n{text}", file=file)


def _environment(part):
    paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")]), str(CARRIED)]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "PYTHONOPTIMIZE": "",  # the checks are assertions
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {part.xla_flags}".strip(),
        # Several processes share the card, and so do PyTorch and CuPy.
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }


def _end(process):
    """Kill a part's process, and those that it started."""
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        for each in [parent, *parent.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()


def run(part, log, deadline):
    """The part's outcome and the lines that it printed. `deadline` is the whole run's, by `time.monotonic`."""
    began = time.monotonic()
    limit = min(part.seconds, deadline - began)
    if limit <= 0:
        log.write(f"{part.name}: not started, {OUT_OF_TIME}")
        return OUT_OF_TIME, []
    module = part.call.partition(".")[0]
    command = [sys.executable, "-u", "-c", f"from benchmarks.gpu import {module}; {part.call}"]
    lines = []
    with TemporaryFile("w+", errors="replace") as errors:
        with subprocess.Popen(
            command, cwd=ROOT, env=_environment(part), stdout=subprocess.PIPE, stderr=errors, text=True
        ) as process:
            timer = threading.Timer(limit, _end, [process])
            timer.start()
            try:
                for line in process.stdout:
                    lines.append(line.rstrip())
                    if part.kind != "rehearsal":
                        log.write(f"{part.name}: {lines[-1]}")
                process.wait()
            finally:
                timer.cancel()
        errors.seek(0)
        complaints = errors.read()
    seconds = time.monotonic() - began
    if complaints:
        log.write_errors(part.name, complaints)
    if process.returncode == 0:
        outcome = PASSED
    elif seconds >= limit:
        outcome = OUT_OF_TIME
    else:
        outcome = FAILED
        log.write("\n".join(f"{part.name}: {line}" for line in complaints.splitlines()[-8:]))
    log.write(f"{part.name}: {outcome}, after {seconds:.0f} s")
    return outcome, lines


def is_failure(part, outcome):
    """A check must pass. A timing may be slow or run out of time, but must not crash or find a wrong number."""
    return outcome == FAILED or (part.kind == "check" and outcome != PASSED)

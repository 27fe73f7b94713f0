"""Run every notebook and store its outputs. With --quick they run at a small size, and nothing is stored."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

QUICK = "--quick" in sys.argv
CHOSEN = tuple(argument for argument in sys.argv[1:] if argument != "--quick") or ""


def run(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, record_timing=False, kernel_name="python3").execute()
    for cell in notebook.cells:
        if "outputs" in cell:
            # Progress bars mean nothing once they have finished.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    text = nbformat.writes(notebook) + "\n"
    if len(text.encode()) >= 10**6:
        raise ValueError(f"{path.name} would be over 1 MB.")
    if not QUICK:
        path.write_text(text, encoding="utf-8")
    print(f"{path.name} ran", flush=True)


def keep_to_own_cores(turns):
    """As the tests' workers do. A kernel inherits the cores of the thread that starts it."""
    if QUICK and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.environ.setdefault("PJRT_NPROC", str(len(cores)))
        os.sched_setaffinity(0, cores[next(turns) :: 2] or cores)


if QUICK:
    os.environ["KLBARY_QUICK"] = "1"
with ThreadPoolExecutor(2, initializer=keep_to_own_cores, initargs=(iter(range(2)),)) as pool:
    list(
        pool.map(run, [path for path in sorted(Path(__file__).parent.glob("*.ipynb")) if path.name.startswith(CHOSEN)])
    )

"""Executes every notebook here, and fails if any cell does: `python notebooks/run.py`."""

import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

# Far above any cell's time: it ends a hang, and does not fail a busy machine.
CELL_TIMEOUT = 600


def passes(path: Path) -> bool:
    """Runs one notebook in a fresh kernel. The file is left as it is, without outputs."""
    start, passed = time.perf_counter(), True
    try:
        NotebookClient(nbformat.read(path, as_version=4), timeout=CELL_TIMEOUT).execute()
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        print(error, file=sys.stderr)
        passed = False
    seconds = time.perf_counter() - start
    print(f"{path.name}: {'ok' if passed else 'FAILED'} in {seconds:.0f} s", flush=True)
    return passed


if __name__ == "__main__":
    outcomes = [passes(path) for path in sorted(Path(__file__).parent.glob("*.ipynb"))]
    sys.exit(0 if outcomes and all(outcomes) else 1)

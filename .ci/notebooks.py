"""Execute the notebooks, each in an empty folder: `python .ci/notebooks.py [NOTEBOOK ...]`."""

import os
import sys
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat


def main() -> None:
    paths = [Path(name) for name in sys.argv[1:]]
    paths = paths or sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
    if not paths:
        sys.exit("There are no notebooks.")
    os.environ.pop("MPLBACKEND", None)  # The kernel's own back end draws every figure.
    for path in paths:
        notebook = nbformat.read(path, as_version=4)
        if any(cell.get("outputs") for cell in notebook.cells):
            sys.exit(f"{path.name} has stored outputs. Clear them.")
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            nbclient.execute(notebook, cwd=folder, timeout=600)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()

"""Run the code in Markdown pages and notebooks, each in an empty folder of its own.

A page's `python` blocks share one namespace, and run in order with its `sh` blocks. Commands that
take long or need a cluster are fenced as `console`, and are not run. The README's `sh` blocks make
virtual environments, so the calling script runs those.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run_page(path: Path, folder: str) -> None:
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)
    program = [
        code if kind == "python" else f"subprocess.run(['bash', '-ec', {code!r}], check=True)"
        for kind, code in blocks
        if kind == "python" or path.name != "README.md"
    ]
    subprocess.run(
        [sys.executable, "-c", "\n".join(["import subprocess", *program])], cwd=folder, check=True
    )


def run_notebook(path: Path, folder: str) -> None:
    NotebookClient(nbformat.read(path, 4), timeout=900).execute(cwd=folder)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        print(f"running {path}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            (run_notebook if path.suffix == ".ipynb" else run_page)(path, folder)

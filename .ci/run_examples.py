"""Run the code in Markdown pages and notebooks, each in an empty folder of its own.

A page's `python` blocks share one namespace, and run in order with its `sh` blocks. Commands that
take long or need a cluster are fenced as `console`, and are not run. The README's `sh` blocks make
virtual environments, so the calling script runs those. A `text` block is output: each of its lines
must have been printed, to within 0.02 or a fifth in every number. A p-value, or a number with an
exponent, is also held to a fifth of its logarithm, or to a factor of 3.

A notebook's stored text is held to the same, and its pictures must look as they do now, but for
cells that are tagged `timed`. With `--write`, each notebook is instead saved with its new output.
"""

import argparse
import base64
import copy
import io
import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
import numpy as np
from nbclient import NotebookClient
from PIL import Image

NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"
THUMBNAIL = (64, 32)  # pixels, at which fonts and rounding no longer show
DIFFERENT = 0.01  # the mean gap between two pictures' colours there, of their whole range


def run_page(path: Path, folder: str) -> None:
    blocks = re.findall(r"^```(python|sh|text)\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)
    program = [
        code if kind == "python" else f"subprocess.run(['bash', '-ec', {code!r}], check=True)"
        for kind, code in blocks
        if kind == "python" or (kind == "sh" and path.name != "README.md")
    ]
    command = [sys.executable, "-c", "\n".join(["import subprocess", *program])]
    printed = subprocess.check_output(command, cwd=folder, text=True)
    print(printed, flush=True)
    for shown in (line for kind, code in blocks if kind == "text" for line in code.splitlines()):
        if not any(alike(shown, line) for line in printed.splitlines()):
            sys.exit(f"{path} shows a line that was not printed: {shown}")


def alike(shown: str, printed: str) -> bool:
    if re.sub(NUMBER, "0", shown).split() != re.sub(NUMBER, "0", printed).split():
        return False
    numbers = (re.findall(rf"(\bp = )?({NUMBER})", line) for line in (shown, printed))
    return all(close(a, b, bool(p)) for (p, a), (_, b) in zip(*numbers, strict=True))


def close(shown: str, printed: str, is_p_value: bool) -> bool:
    a, b = float(shown), float(printed)
    near = math.isclose(a, b, rel_tol=0.2, abs_tol=0.02)
    if is_p_value or "e" in shown + printed:
        a, b = (math.log(abs(each) + sys.float_info.min) for each in (a, b))
        return near and math.isclose(a, b, rel_tol=0.2, abs_tol=math.log(3))
    return near


def run_notebook(path: Path, folder: str, write: bool) -> None:
    stored = nbformat.read(path, 4)
    fresh = copy.deepcopy(stored)
    inline = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    NotebookClient(fresh, timeout=900, record_timing=False).execute(cwd=folder, env=inline)
    fresh.metadata = stored.metadata
    for number, (old, new) in enumerate(zip(stored.cells, fresh.cells, strict=True), 1):
        if new.cell_type == "code":
            # Warnings name this machine's paths, and the summaries repeat them.
            new.outputs = [each for each in new.outputs if each.get("name") != "stderr"]
            is_timed = "timed" in new.metadata.get("tags", [])
            if not write and not is_timed and not is_current(old.outputs, new.outputs):
                sys.exit(
                    f"Cell {number} of {path} is out of date; run .ci/run_examples.py --write on "
                    "it. It now prints:\n" + "\n".join(lines(new.outputs))
                )
    if write:
        nbformat.write(fresh, path)


def is_current(stored: list[dict], fresh: list[dict]) -> bool:
    texts, images = (lines(stored), lines(fresh)), (pictures(stored), pictures(fresh))
    return (
        all(len(old) == len(new) for old, new in (texts, images))
        and all(map(alike, *texts))
        and all(np.abs(old - new).mean() < DIFFERENT for old, new in zip(*images, strict=True))
    )


def lines(outputs: list[dict]) -> list[str]:
    texts = (each.get("text") or each["data"].get("text/plain", "") + "\n" for each in outputs)
    return "".join(texts).splitlines()


def pictures(outputs: list[dict]) -> list[np.ndarray]:
    encoded = filter(None, (each.get("data", {}).get("image/png") for each in outputs))
    images = (Image.open(io.BytesIO(base64.b64decode(each))) for each in encoded)
    return [np.asarray(image.convert("RGB").resize(THUMBNAIL)) / 255 for image in images]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="+")
    parser.add_argument("--write", action="store_true", help="save the notebooks' new output")
    arguments = parser.parse_args()
    for path in arguments.paths:
        print(f"running {path}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            if path.suffix == ".ipynb":
                run_notebook(path, folder, arguments.write)
            else:
                run_page(path, folder)

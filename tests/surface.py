"""What a program can rely on, as lists of text. `surface_v1.json` is this, of version 0.1.0."""

import contextlib
import enum
import importlib
import inspect
import io
import json
import re

import numpy as np
import samples

from osls_jax._frontends.cli import main

MODULES = ["", ".baselines", ".simulation", ".plots", ".sklearn"]


def of_python():
    """Each public name's parameters, with their places and defaults, and each class's members."""
    found = {}
    for module in (importlib.import_module(f"osls_jax{name}") for name in MODULES):
        public = [name for name in vars(module) if not name.startswith("_")]
        plots = [name for name in public if inspect.getmodule(getattr(module, name)) is module]
        for name in getattr(module, "__all__", plots):
            if callable(value := getattr(module, name)):
                found |= _described(f"{module.__name__}.{name}", value)
    return found


def of_commands(folder):
    """Their flags, their JSON keys, and the columns that they write."""
    sample, found = samples.one(), {}
    train, test, out = (str(folder / name) for name in ("train.csv", "test.csv", "out.csv"))
    np.savetxt(train, np.c_[sample.x, sample.y], "%.9g", ",", header="a,b,y", comments="")
    np.savetxt(test, sample.u, "%.9g", ",", header="a,b", comments="")
    runs = {
        "fit": [train, test, "--label=y", "--robust", "--resamples=19", f"--predictions={out}"],
        "study": ["--replicates=10", "--n=150", "--m=150", "--quiet", f"--output={out}"],
    }
    for command, flags in runs.items():
        found[f"{command} flags"] = sorted(
            set(re.findall(r"(?m)^  (--[\w-]+)", _run(command, "-h")))
        )
        found[f"{command} keys"] = sorted(set(_keys(json.loads(_run(command, *flags, "--json")))))
        header = (folder / "out.csv").read_text().splitlines()[0].split(",")
        found[f"{command} columns"] = [f"{place} {name}" for place, name in enumerate(header)]
    return found


def _described(path, value):
    if inspect.isclass(value) and issubclass(value, enum.Enum):
        return {path: [f"{member.name}={member.value}" for member in value]}
    if inspect.isclass(value) and issubclass(value, Warning):
        return {}
    found = {path: list(_parameters(value))}
    for name, member in vars(value).items() if inspect.isclass(value) else ():
        if not name.startswith(("_", "set_")):
            is_method = inspect.isroutine(member) and callable(getattr(value, name))
            found[f"{path}.{name}"] = list(_parameters(getattr(value, name))) if is_method else []
    return found


def _parameters(function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        default = " required" if each.default is each.empty else f"={each.default!r}"
        yield f"{place if each.kind is each.POSITIONAL_OR_KEYWORD else '*'} {each.name}{default}"


def _run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        assert main(arguments) == 0
    return printed.getvalue()


def _keys(value, path=""):
    if isinstance(value, list):
        for item in value:
            yield from _keys(item, path)
    elif isinstance(value, dict) and not path.endswith(("warnings", "statuses")):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from _keys(item, f"{path}.{key}")

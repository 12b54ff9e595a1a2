"""What a program can rely on, as lists of text. `released/` holds this for each release."""

import contextlib
import enum
import importlib
import inspect
import io
import json
import re

import jax
import numpy as np
import samples

import osls_jax as osls
from osls_jax._applied.cli.main import main
from osls_jax.simulation._replicate import _named

MODULES = ["", ".methods", ".baselines", ".simulation", ".plots", ".sklearn"]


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
    names = "train", "test", "by", "batches", "moved", "out"
    train, test, by, batches, moved, out = (str(folder / f"{name}.csv") for name in names)
    np.savetxt(train, np.c_[sample.x, sample.y], "%.9g", ",", header="a,b,y", comments="")
    np.savetxt(test, sample.u, "%.9g", ",", header="a,b", comments="")
    np.savetxt(by, np.c_[sample.u, np.arange(300) % 2], "%.9g", ",", header="a,b,g", comments="")
    sample, batch = samples.batches()
    np.savetxt(
        batches, np.c_[sample.x, sample.y, batch], "%.9g", ",", header="a,b,c,y,g", comments=""
    )
    np.savetxt(moved, sample.u, "%.9g", ",", header="a,b,c", comments="")
    quick = ["--label=y", "--resamples=0"]
    runs = {
        "fit": [train, test, "--label=y", "--robust", "--resamples=19", f"--predictions={out}"],
        "study": ["--replicates=10", "--n=150", "--m=150", "--quiet", f"--output={out}"],
        "fit --fdr": [train, test, *quick, "--fdr=0.2", f"--predictions={out}"],
        "fit drift": [train, test, *quick, "--estimate=drift", f"--predictions={out}"],
        "fit --by": [train, by, *quick, "--estimate=mele", "--by=g", f"--output={out}"],
        "fit --batch": [batches, moved, *quick, "--batch=g", f"--predictions={out}"],
    }
    for name, flags in runs.items():
        command = name.split()[0]
        found[f"{command} flags"] = sorted(
            set(re.findall(r"(?m)^  (--[\w-]+)", _run(command, "-h")))
        )
        found[f"{name} keys"] = sorted(set(_keys(json.loads(_run(command, *flags, "--json")))))
        header = (folder / "out.csv").read_text().splitlines()[0].split(",")
        found[f"{name} columns"] = [f"{place} {name}" for place, name in enumerate(header)]
    return found


def of_results():
    """Each kind of result's members, and the fields of it that a study records."""
    data, key, found = samples.small().data(), jax.random.key(0), {}
    kinds = {
        "robust_proportions": osls.robust_proportions,
        "drifted_proportions": osls.drifted_proportions,
        "lasso_fit": osls.lasso_fit,
        "Auto": osls.methods.Auto(),
        "Mele": osls.methods.Mele(),
        "pulse": osls.baselines.pulse,
        "mul_pu": lambda key, data: osls.baselines.mul_pu(data, [0.5, 0.2, 0.3]),
        "simulation.mele": lambda key, data: osls.simulation.mele()(data),
    }
    for name, function in kinds.items():
        result = jax.eval_shape(function, key, data)
        found[f"{name} members"] = [each for each in dir(result) if not each.startswith("_")]
        found[f"{name} recorded"] = [" ".join(sorted(dict(_named("a", _filled(result)))))]
    return found


def _filled(shapes):
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def _described(path, value):
    if inspect.isclass(value) and issubclass(value, enum.Enum):
        return {path: [f"{member.name}={member.value}" for member in value]}
    if inspect.isclass(value) and issubclass(value, Warning):
        return {}
    found = {path: list(_parameters(value))}
    ours = [each for each in getattr(value, "__mro__", ()) if "osls_jax" in each.__module__]
    for name, member in (item for each in ours for item in vars(each).items()):
        if not name.startswith(("_", "set_")):
            is_method = inspect.isroutine(member) and callable(getattr(value, name))
            found[f"{path}.{name}"] = list(_parameters(getattr(value, name))) if is_method else []
    if hasattr(value, "get_params"):  # each is an attribute too
        found |= {f"{path}.{name}": [] for name in value().get_params()}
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

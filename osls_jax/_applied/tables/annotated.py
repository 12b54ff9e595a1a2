"""AnnData, in memory or in an .h5ad file: its matrix by the genes' names, and its `obs`."""

import dataclasses
import io
import sys
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from osls_jax._applied.tables import typed
from osls_jax._applied.tables.limits import check_size
from osls_jax._applied.tables.remarks import Remarks
from osls_jax._applied.tables.sparse import COMPONENTS, Reduction, is_large
from osls_jax._applied.tables.table import ROW_NAMES, Table, Text
from osls_jax._runtime import extras
from osls_jax._runtime.text import listed

HDF5 = b"\x89HDF\r\n\x1a\n"


def is_annotated(value: Any) -> bool:
    """Whether it is an AnnData."""
    return isinstance(value, getattr(sys.modules.get("anndata"), "AnnData", ()))


def in_memory(x: Any) -> Any:
    """A backed AnnData's matrix, read from its file; anything else as it is."""
    return x.to_memory() if hasattr(x, "to_memory") and not is_annotated(x) else x


class Choice(NamedTuple):
    """Which matrix holds the features: a layer, an embedding, or by default X."""

    layer: str | None = None
    obsm: str | None = None

    def of(self, cells: Any, source: str) -> Any:
        """That matrix as it is stored, in an AnnData or its file."""
        if self.layer is not None and self.obsm is not None:
            raise ValueError(f"{source}: both a layer and obsm are given; choose one of them.")
        part = cells.get if isinstance(cells, Mapping) else lambda name: getattr(cells, name)
        group, key = ("layers", self.layer) if self.obsm is None else ("obsm", self.obsm)
        if (found := part("X") if key is None else (part(group) or {}).get(key)) is None:
            held = [[*filter(None, part(name) or ())] for name in ("layers", "obsm")]
            raise ValueError(
                f"{source} has no {'X' if key is None else f'{group}[{key!r}]'}; choose a layer "
                f"from {held[0]}, or obsm from {held[1]}."
            )
        return found

    def names(self, cells: Any, source: str) -> list[str]:
        """Of its columns."""
        if self.obsm is None:
            return [*map(str, cells.var_names)]
        found = self.of(cells, source)
        width = found.shape[1] if found.ndim > 1 else 1
        return [*map(str, getattr(found, "columns", (f"{self.obsm}[{i}]" for i in range(width))))]

    def shared(self, every: Mapping[str, Any], remarks: Remarks) -> list[str]:
        """The columns that all of these AnnData have, in the first one's order."""
        first, *others = (self.names(cells, source) for source, cells in every.items())
        common = set(first).intersection(*others)
        if not common:
            raise ValueError(
                f"{' and '.join(every)} share no gene: one has {listed(first)}, and the other "
                f"{listed(others[-1]) if others else 'none'}; name them alike in var_names."
            )
        if lone := sorted(set(first).union(*others) - common):
            remarks.gaps.append(f"Features that one sample lacks were left out: {listed(lone)}.")
        axes = [cells.varm["PCs"] for cells in every.values() if "PCs" in cells.varm]
        if self.obsm == "X_pca" and len(axes) > 1 and not np.array_equal(*axes):
            raise ValueError(
                f"{' and '.join(every)}: each has principal components of its own, which cannot be "
                "compared; find them once, for both samples together."
            )
        return [name for name in first if name in common]

    def matrix(self, cells: Any, source: str, names: Sequence[Any] | None) -> Any:
        """Those columns, in memory. Many genes are always sparse, so as to be reduced alike."""
        x, own = self.of(cells, source), self.names(cells, source)
        x = x if sparse.issparse(x := in_memory(x)) else np.asarray(x).reshape(cells.n_obs, -1)
        x = x.astype(np.float32) if x.dtype == np.float16 else x  # which SciPy cannot make sparse
        x = sparse.csr_array(x) if sparse.issparse(x) else x
        if names is not None and (names := [*map(str, names)]) != own:
            places = {name: place for place, name in enumerate(own)}
            if len(places) < len(own) or len(set(names)) < len(names):
                raise ValueError(
                    f"{source} cannot be matched by name, since some genes share one; call "
                    "var_names_make_unique() on each sample."
                )
            if lacking := [name for name in names if name not in places]:
                raise ValueError(
                    f"{source} lacks {listed(lacking)}, which were fitted; fit again on the "
                    "features that it has."
                )
            x = x[:, [places[name] for name in names]]
        return sparse.csr_array(x) if self.obsm is None and x.shape[1] > COMPONENTS else x


def column(cells: Any, value: Any, argument: str) -> Any:
    """An argument's values, which for an AnnData may be named as a column of `obs`."""
    if not is_annotated(cells) or not isinstance(value, str):
        return value
    if value not in cells.obs:
        raise ValueError(f"{argument} is {value!r}; choose a column of obs: {list(cells.obs)}.")
    return cells.obs[value]


def read_h5ad(source: str, raw: bytes | None, choice: Choice) -> Any:
    """An AnnData with only the parts of the file that are needed, so that the rest may be large."""
    anndata, h5py = (extras.require(name, "anndata") for name in ("anndata", "h5py"))

    def size(part: Any) -> int:
        return sum(map(size, part.values())) if isinstance(part, Mapping) else part.nbytes

    with h5py.File(source if raw is None else io.BytesIO(raw), "r") as file:
        if not all(isinstance(file.get(name), Mapping) for name in ("obs", "var")):
            raise ValueError(f"{source} is HDF5, but no AnnData of today; save it by write_h5ad.")
        parts = [file["obs"], file["var"], choice.of(file, source), file.get("varm/PCs")]
        check_size(source, size=sum(size(each) for each in parts if each is not None))
        with warnings.catch_warnings(action="ignore"):  # of older formats, and names that repeat
            obs, var, x, axes = (None if p is None else anndata.io.read_elem(p) for p in parts)
            key, group = (choice.layer, "layers") if choice.obsm is None else (choice.obsm, "obsm")
            own = {"X": x} if key is None else {group: {key: x}}
            return anndata.AnnData(
                obs=obs, var=var, varm={} if axes is None else {"PCs": axes}, **own
            )


def tables_of(
    every: Mapping[str, Any], choice: Choice, seed: int, alone: bool, as_text: Collection[str]
) -> dict[str, Table]:
    """Each one's `obs`, which are no features unless they are named, and then its matrix.

    Args:
        alone: whether there are no other tables, so that a large matrix can be reduced.
        as_text: the columns of `obs` whose spelling matters, by their folded names.
    """
    names = choice.shared(every, remarks := Remarks())
    matrices = [choice.matrix(cells, source, names) for source, cells in every.items()]
    if alone and all(map(sparse.issparse, matrices)):
        x = sparse.vstack(matrices, "csr", float)
        if is_large(x):
            extras.require("sklearn", "anndata")
            reduction = Reduction.of(x, seed, remarks)
            names, matrices = reduction.names, [reduction(each) for each in matrices]
    taken = {str(name) for cells in every.values() for name in cells.obs}
    names, tables = [name + " (gene)" * (name in taken) for name in names], dict[str, Table]()
    if len(set(names)) < len(names):
        raise ValueError(
            f"{next(iter(every))}: some genes share a name; call var_names_make_unique()."
        )
    for (source, cells), x in zip(every.items(), matrices, strict=True):
        check_size(source, rows=x.shape[0], columns=x.shape[1])
        own = typed.from_frame(source, cells.obs, [*map(str, cells.obs)], as_text)
        beside, x = [ROW_NAMES, *own.names], x.toarray() if sparse.issparse(x) else x
        ids = Text.of(map(str, cells.obs_names), own.lines)
        tables[source] = dataclasses.replace(
            Table(source, beside + names, [ids, *own.columns, *x.astype(float).T], own.lines + 1),
            notes=[] if tables else remarks.every_note(),
            decimal=".",
            beside=tuple(beside),
        )
    return tables

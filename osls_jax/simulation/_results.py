"""Arrays with a row for each replicate: whose they are, how they join, and how they are stored."""

import contextlib
import json
import zipfile
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import IO, Any

import numpy as np

from osls_jax._runtime.files import PathLike

Results = dict[str, np.ndarray]
TRUTH = "truth"
EXCEPTION = "exception"  # the field that says what an untraced estimator raised, or is empty
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, OSError)


def count(results: Mapping[str, np.ndarray]) -> int:
    """Of the replicates."""
    return len(next(iter(results.values()), ()))


def by_owner(results: Mapping[str, Any], estimators: Collection[str]) -> dict[str, Results]:
    """The truth's and each estimator's, under their whole names."""
    found: dict[str, Results] = {owner: {} for owner in (TRUTH, *estimators)}
    for name, rows in results.items():
        if owners := [each for each in found if name == each or name.startswith(each + ".")]:
            found[max(owners, key=len)][name] = rows
    return found


def joined(parts: Sequence[Results]) -> Results:
    """End to end. A part that lacks a result, as after an exception, has NaN for it."""
    found = {}
    for name, some in {name: rows for part in parts for name, rows in part.items()}.items():
        shape, blank = some.shape[1:], np.promote_types(some.dtype, np.float32)
        every = [
            part[name] if name in part else np.full((count(part), *shape), np.nan, blank)
            for part in parts
        ]
        if other := next((rows.shape for rows in every if rows.shape[1:] != shape), None):
            raise ValueError(
                f"{name!r} has shape {other[1:]} in one replicate and {shape} in another; return "
                "one shape in all, with NaN for what is missing."
            )
        found[name] = np.concatenate(every)
    return found


def dump(stream: IO[bytes], header: Mapping[str, Any], results: Results) -> None:
    """Write NumPy's .npz, with no pickle."""
    text = json.dumps({**header, "names": list(results)}).encode()
    arrays: dict[str, Any] = {f"result_{i}": rows for i, rows in enumerate(results.values())}
    np.savez(stream, header=np.frombuffer(text, np.uint8), **arrays)


def load(stream: IO[bytes], only_header: bool = False) -> tuple[dict[str, Any], Results]:
    """The inverse of `dump`."""
    archive = np.load(stream, allow_pickle=False)
    header = json.loads(archive["header"].tobytes())
    names = () if only_header else header.get("names", ())
    return header, {name: archive[f"result_{i}"] for i, name in enumerate(names)}


def read(
    path: PathLike, kind: str, latest: int, only_header: bool = False
) -> tuple[dict[str, Any], Results]:
    """`load` a user's file of this kind and at most this version. Its checksums reveal damage."""
    with open(path, "rb") as stream:
        try:
            if not only_header and zipfile.ZipFile(stream).testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
            stream.seek(0)
            header, _ = load(stream, only_header=True)
            if header["format"] != f"osls_jax.{kind}":
                raise KeyError("format")
            if header["version"] <= latest:
                stream.seek(0)
                return load(stream, only_header)
        except (*_DAMAGE, RuntimeError) as error:
            raise damaged(path, kind) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to "
        f"{latest}; upgrade osls_jax."
    )


def kind_of(path: PathLike) -> str | None:
    """What a file of ours holds, as `read` takes it."""
    with contextlib.suppress(*_DAMAGE), open(path, "rb") as stream:
        return str(load(stream, only_header=True)[0]["format"].removeprefix("osls_jax."))
    return None


def damaged(path: PathLike, kind: str) -> ValueError:
    """The refusal of a file."""
    return ValueError(
        f"{path} is damaged, or is not an osls_jax {kind}. It was left as it is; move it "
        "away to start afresh, or give another path."
    )


class Tally:
    """A run's results so far. Its estimators may have got to different replicates."""

    def __init__(self) -> None:
        self.parts: dict[str, list[Results]] = {}
        self.counts: dict[str, int] = {}

    def add(self, first: int, results: Results, estimators: Collection[str]) -> None:
        """These estimators' replicates from this one on, but for those that it already has."""
        for owner, own in by_owner(results, estimators).items():
            held, stop = self.counts.get(owner, 0), first + count(results)
            if held < stop:
                new = {name: rows[held - first :] for name, rows in own.items()}
                self.parts.setdefault(owner, []).append(new)
                self.counts[owner] = stop

    def of(self, owner: str) -> Results:
        """One estimator's, or the truth's."""
        if len(parts := self.parts.get(owner, [{}])) > 1:
            parts[:] = [joined(parts)]
        return parts[0]

    def whole(self, estimators: Collection[str], stop: int | None = None) -> Results:
        """The truth's and these estimators', up to this replicate, in the order of their names."""
        found = [each for owner in (TRUTH, *estimators) for each in self.of(owner).items()]
        return {name: rows[:stop] for name, rows in sorted(distinct(found).items())}


def distinct(found: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    """As a dict, in which no result hides another."""
    if len(results := dict(found)) < len(found):
        raise ValueError("Two results have the same dotted name; rename an estimator or a field.")
    return results

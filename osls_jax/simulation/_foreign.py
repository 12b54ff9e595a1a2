"""A result in another library's terms, put into those by which a study scores it."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from osls_jax._core.model.status import Status
from osls_jax._methods.result import Result

_BY_FREQUENCY = ("count", "proportion")  # the names that pandas gives to `value_counts`


class UnscorableError(ValueError):
    """No replicate of such a result could be scored, so the study is refused."""


def by_class(name: str, result: Any, classes: range, least: int) -> Any:
    """With each Series or DataFrame as an array in the order of its index, if that is numbers.

    Args:
        name: the estimator's.
        classes: those that the shares, `pi`, may have in their index or as a dict's keys.
        least: how many shares there must be. One that is left out is 0.
    """

    def is_by_class(node: Any) -> bool:
        return isinstance(node, Mapping) and bool(node) and _are_numbers(list(node))

    def converted(path: Any, node: Any) -> Any:
        field = jax.tree_util.keystr(path, simple=True, separator=".")
        is_shares, is_dict = field.rpartition(".")[2] == "pi" and bool(classes), is_by_class(node)
        if not (is_dict and is_shares) and not hasattr(node, "axes"):
            return node
        rows = np.asarray(list(node.values()) if is_dict else node)
        for axis, index in enumerate([list(node)] if is_dict else map(list, node.axes)):
            if is_shares and axis == rows.ndim - 1:
                if not _are_numbers(index) or not set(index) <= set(classes):
                    raise _unscorable(name, field, index)
                whole = np.zeros((*rows.shape[:-1], max(least, int(max(index)) + 1)))
                whole[..., np.array(index, int)] = rows
                rows = whole
            elif _are_numbers(index):
                rows = rows.take(np.argsort(index), axis)
            elif getattr(node, "name", None) in _BY_FREQUENCY:
                raise _unscorable(name, field, index)
        return rows

    return jax.tree.map_with_path(converted, result, is_leaf=is_by_class)


def statuses(name: str, result: Any) -> tuple[Any, dict[str, Any]]:
    """The result without any `status` in words, and the further fields that its statuses need.

    Ours is a `Status`, or an array of JAX's. Any other number gets a `success`, for 0.
    """
    further: dict[str, Any] = {}

    def noted(path: Any, leaf: Any) -> Any:
        field = jax.tree_util.keystr(path, simple=True, separator=".")
        if field.rpartition(".")[2] != "status" or isinstance(leaf, jax.Array | Status | Result):
            return leaf
        if isinstance(leaf, str):
            further[f"{name}.{field}"] = leaf
            return None
        further[f"{name}.{field.removesuffix('status')}success"] = np.asarray(leaf) == 0
        return leaf

    kept = jax.tree.map_with_path(noted, result, is_leaf=lambda node: isinstance(node, Result))
    return kept, further


def _are_numbers(index: list[Any]) -> bool:
    is_real = all(isinstance(each, int | float | np.number | np.bool_) for each in index)
    return is_real and len(set(index)) == len(index)


def _unscorable(name: str, field: str, index: list[Any]) -> UnscorableError:
    return UnscorableError(
        f"Estimator {name!r} returns {field or 'a result'} with the index {index[:8]}, whose order "
        "cannot be matched to the truth's. Index it by the classes' numbers, with the novel one "
        "last, or put it in their order and return .to_numpy()."
    )

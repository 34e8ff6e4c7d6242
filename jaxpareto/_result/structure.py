"""The shape of a pytree as JSON, so that a file needs no pickle."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import jax

from jaxpareto._numerics.arrays import PyTree
from jaxpareto._problem.layout import Carried, key_of

_Json: TypeAlias = Any


def describe(tree: PyTree) -> _Json:
    """Leaves appear as "array", in the order of `jax.tree.leaves`."""
    if tree is None or isinstance(tree, Carried):
        return None
    if jax.tree_util.all_leaves([tree]):
        return "array"
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    nodes = [describe(child) for _, child in children]
    if type(tree) in (list, tuple):
        return {"kind": type(tree).__name__, "children": nodes}
    keys = [key_of(path[0]) for path, _ in children]
    if type(tree) is dict and all(map(_is_plain, keys)):
        return {"kind": "dict", "keys": keys, "children": nodes}
    keys = [str(key) for key in keys]
    if len(set(keys)) < len(keys):
        keys = [str(number) for number in range(len(keys))]
    return {"kind": "class", "class": type(tree).__name__, "keys": keys, "children": nodes}


def rebuild(node: _Json, leaves: Iterator[object]) -> PyTree:
    """The pytree that `describe` saw. An instance of another class becomes a dict of its fields."""
    if node is None:
        return None
    if node == "array":
        return next(leaves)
    children = [rebuild(child, leaves) for child in node["children"]]
    if node["kind"] in ("list", "tuple"):
        return children if node["kind"] == "list" else tuple(children)
    if node["kind"] not in ("dict", "class"):
        raise ValueError(f"x holds a container of the unknown kind {node['kind']!r}")
    return dict(zip(map(_hashable, node["keys"]), children, strict=True))


def classes_in(node: _Json) -> set[str]:
    if not isinstance(node, dict):
        return set()
    own = {node["class"]} if node["kind"] == "class" else set()
    return own.union(*map(classes_in, node["children"]))


def leaf_paths(node: _Json, path: str = "") -> list[str]:
    """Where each leaf lies, whatever the classes of the containers on the way."""
    if not isinstance(node, dict):
        return [path] if node else []
    keys = node.get("keys", range(len(node["children"])))
    pairs = zip(keys, node["children"], strict=True)
    return [leaf for key, child in pairs for leaf in leaf_paths(child, f"{path}/{_hashable(key)}")]


def _is_plain(key: object) -> bool:
    if type(key) is tuple:
        return all(map(_is_plain, key))
    return key is None or type(key) in (str, int, float, bool)


def _hashable(key: object) -> object:
    return tuple(map(_hashable, key)) if isinstance(key, list | tuple) else key

"""Address the numeric fields of any pytree by name.

A name is the end of a dotted path, such as ``nmda_scale`` or ``stimuli.0.rate``. An item of a sequence also answers
to its `name` attribute (``cue.rate``), and trailing numbers pick an entry of an array (``weights.0.1``).
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxneuro.engine.checks import is_traced
from jaxneuro.errors import InputError, unknown

Tree = TypeVar("Tree")


class Field(NamedTuple):
    leaf: int  # position among the tree's leaves
    entry: tuple[int, ...]  # index into that leaf, or () for all of it


def _flatten(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is None)


def _paths(tree: Any) -> list[tuple[list[str], list[str]]]:
    """Each leaf's path by position, and its path with named items called by their names."""
    paths = []
    for keys, _ in jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is None)[0]:
        node, by_position, by_name = tree, [], []
        for key in keys:
            part = jax.tree_util.keystr((key,), simple=True)
            alias = None
            if isinstance(key, jax.tree_util.SequenceKey):
                node = node[key.idx]
                alias = getattr(node, "name", None)
            else:
                node = node[key.key] if isinstance(key, jax.tree_util.DictKey) else getattr(node, part, None)
            by_position.append(part)
            by_name.append(alias or part)
        paths.append((by_position, by_name))
    return paths


def named_leaves(tree: Any) -> dict[str, Any]:
    """Every leaf under its full path."""
    return {".".join(path): leaf for (path, _), leaf in zip(_paths(tree), _flatten(tree)[0], strict=True)}


def find_fields(tree: Any, name: str) -> list[Field]:
    """The fields that `name` stands for: one, or several if items share a name."""
    parts = re.findall(r"[^.\[\],]+", str(name).replace(", ", ","))
    paths, leaves = _paths(tree), _flatten(tree)[0]
    if len(parts) > 1 and (keyed := [i for i, (path, _) in enumerate(paths) if path[-1:] == [name]]):
        return [Field(keyed[0], ())]  # a dict's key may itself hold dots
    for length in range(len(parts), 0, -1):
        stem, rest = parts[:length], parts[length:]
        found = [i for i, spellings in enumerate(paths) if any(p[-length:] == stem for p in spellings)]
        found = [i for i in found if stem in paths[i]] or found  # a whole path beats the ends of longer ones
        if not found or not all(part.isdecimal() for part in rest):
            continue
        outermost = min(found, key=lambda i: len(paths[i][0]))
        holder = paths[outermost][0][:-1]
        if length == 1 and all(_lies_within(paths[i][0], holder) for i in found if i != outermost):
            found = [outermost]  # a module's own field beats those of its parts
        if len({tuple(paths[i][1]) for i in found}) > 1:
            options = ", ".join(".".join(paths[i][1][-2:]) for i in found)
            raise InputError(f"{name!r} could mean several fields: {options}.")
        entry, shape = tuple(map(int, rest)), np.shape(leaves[found[0]])
        if len(entry) > len(shape) or any(i >= size for i, size in zip(entry, shape, strict=False)):
            raise InputError(f"{name!r} lies outside that field, whose shape is {shape}.")
        return [Field(i, entry) for i in found]
    short = (".".join(path[-2:] if path != by_position else path[-1:]) for by_position, path in paths)
    raise unknown("field", name, dict.fromkeys(short))


def _lies_within(path: list[str], holder: list[str]) -> bool:
    """Whether a field belongs to an item of one of the holder's lists."""
    return path[: len(holder)] == holder and len(path) > len(holder) + 2 and path[len(holder) + 1].isdigit()


def get_field(tree: Any, name: str) -> Any:
    leaf, entry = find_fields(tree, name)[0]
    value = _flatten(tree)[0][leaf]
    return value[entry] if entry else value


def set_fields(tree: Tree, values: Mapping[str, Any]) -> Tree:
    """A copy of a model with new values in some fields. It is pure, for `jit` and `grad`, and checks no value.

    Args:
        tree: A network, a model, or any tuple of them.
        values: By the end of each field's path, as in "nmda_scale", "cue.rate" or "weights.0.1".

    Returns:
        The same kind of tree.

    Raises:
        InputError: For a name that is no field.

    >>> jn.set_fields(jn.preset("working-memory"), {"cue.rate": 80.0}).protocol.stimuli[0].rate
    80.0
    """
    leaves, structure = _flatten(tree)
    for name, value in values.items():
        for leaf, entry in find_fields(tree, name):
            leaves[leaf] = _with_entry(leaves[leaf], entry, value) if entry else value
    return jax.tree.unflatten(structure, leaves)


def spread_fields(tree: Tree, columns: Mapping[str, np.ndarray], axes: int = 1) -> Tree:
    """Like `set_fields`, for values with so many leading axes, which the fields that they touch then have too."""
    original, structure = _flatten(tree)
    leaves = list(original)
    for name, column in columns.items():
        for leaf, entry in find_fields(tree, name):
            before = () if leaves[leaf] is original[leaf] else leaves[leaf].shape[:axes]
            shape = (*np.broadcast_shapes(before, column.shape[:axes]), *np.shape(original[leaf]))
            if leaves[leaf] is original[leaf] or leaves[leaf].shape != shape:
                leaves[leaf] = np.array(np.broadcast_to(np.asarray(leaves[leaf], float), shape))
            leaves[leaf][(*[slice(None)] * axes, *entry)] = column
    return jax.tree.unflatten(structure, leaves)


def _with_entry(array: Any, entry: tuple[int, ...], value: Any) -> Any:
    if is_traced(array, value):
        return jnp.asarray(array).at[entry].set(value)
    changed = np.array(array)
    changed[entry] = value
    return changed


def in_current_precision(tree: Tree) -> Tree:
    """NumPy arrays of floats as JAX's, which would otherwise keep the precision that it first gave them."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, float) if isinstance(x, np.ndarray) and x.dtype.kind == "f" else x, tree
    )


def as_floats(tree: Tree) -> Tree:
    """Every number as an array of floats, so that any values share a compiled program."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), without_text(tree))


def without_text(tree: Tree) -> Tree:
    """A user's mechanism can have a field of text, which no compiled program takes."""
    return jax.tree.map(lambda leaf: None if isinstance(leaf, str) else leaf, tree)

"""Users' arrays and pytrees, checked and laid out as flat vectors."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array
from nlpfilter.jaxpr.lazy import is_loaded, jax, jnp, tree_leaves


def is_plain_sequence(value: Any) -> bool:
    """Whether this is a list or tuple of numbers (or None), or a table of them."""
    if type(value) not in (list, tuple, range):
        return False
    if all(item is None or isinstance(item, numbers.Number | np.bool_) for item in value):
        return True
    return all(map(is_plain_sequence, value)) and len({len(item) for item in value}) == 1


def is_traced(tree: Any) -> bool:
    return is_loaded() and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def real_array(value: Any, argument: str, dtype: Any = np.float64) -> Array:
    """A real array of the given type. Concrete input is copied, and must not hold NaN."""
    if not isinstance(value, np.ndarray) and is_traced(value):
        if jnp.iscomplexobj(traced := jnp.asarray(value)):
            raise TypeError(f"{argument} is complex; split it into real and imaginary parts")
        return jax.lax.convert_element_type(traced, dtype)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{argument} is not a regular array: {error}") from None
    if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
        array = array.astype(np.float64)
    if array.dtype.kind == "c":
        raise TypeError(f"{argument} is complex; split it into real and imaginary parts")
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{argument} must hold real numbers, but is {_brief(value)}")
    if array.dtype.kind == "f" and (missing := np.isnan(array)).any():
        where = np.argwhere(missing)[0].tolist() if array.ndim else ""
        raise ValueError(f"{argument}{where} is NaN; give a number")
    converted = array.astype(dtype)
    if converted.dtype.kind != "f" and (converted != array).any():
        raise TypeError(
            f"{argument} must hold whole numbers, as it did when the problem was built; "
            "build the problem with floats there to allow others"
        )
    return converted


def as_flag(value: Any, argument: str) -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise TypeError(f"{argument} must be True or False, but is {_brief(value)}")
    return bool(value)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 60 else text[:57] + "..."


def snapshot(tree: Any, argument: str, keep_integers: bool = False) -> Any:
    """A read-only copy of a user's pytree, with plain sequences as vectors."""
    from nlpfilter.jaxpr.program import is_key  # It imports JAX.

    def copy(path: Any, leaf: Any) -> np.ndarray:
        name = argument + jax.tree_util.keystr(path)
        if is_traced(leaf):
            raise TypeError(
                f"{name} is being traced by JAX. Build the Problem and call compile() outside "
                "jit, vmap or grad, and call the compiled solver inside"
            )
        if is_key(leaf):
            raise TypeError(f"{name} is a random key; pass the random numbers, or its key_data")
        if hasattr(leaf, "tocoo"):
            raise TypeError(
                f"{name} is a sparse {type(leaf).__name__}; let the functions close over it, or "
                "pass its toarray()"
            )
        kind = np.asarray(leaf).dtype.kind
        dtype: Any = (
            bool if kind == "b" else np.int64 if kind in "iu" and keep_integers else np.float64
        )
        if keep_integers and np.asarray(leaf).dtype == np.uint32:
            dtype = np.uint32  # The raw form of JAX's random keys.
        array = real_array(leaf, name, np.float64 if argument == "x0" else dtype)
        array.flags.writeable = False
        return array

    return jax.tree_util.tree_map_with_path(copy, tree, is_leaf=is_plain_sequence)


class _OneLeaf(NamedTuple):
    """JAX's structure of an array, or of a tuple that holds one, without JAX."""

    in_tuple: bool

    def flatten_up_to(self, tree: Any) -> list[Any]:
        if self.in_tuple and (type(tree) is not tuple or len(tree) != 1):
            raise ValueError("expected a tuple of one array")
        return list(tree) if self.in_tuple else [tree]

    def unflatten(self, leaves: Sequence[Any]) -> Any:
        return tuple(leaves) if self.in_tuple else leaves[0]


class Shape:
    """A pytree's structure, its leaves' shapes and names, and their places in a flat vector."""

    names: Sequence[str] | None = None
    """Of each entry, where they have names of their own."""

    def __init__(self, structure: Any, leaves: Sequence[Any], labels: Sequence[str]) -> None:
        self.structure = structure
        self.shapes = tuple(tuple(leaf.shape) for leaf in leaves)
        self.dtypes = tuple(leaf.dtype for leaf in leaves)
        self.labels = tuple(labels)
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        self.slices = tuple(map(slice, ends[:-1], ends[1:]))
        self.size: int = ends[-1]

    @classmethod
    def of(cls, tree: Any, root: str) -> "Shape":
        """Leaves are named by their keys; those without a name of their own start with `root`."""
        entries, structure = jax.tree_util.tree_flatten_with_path(tree)
        return cls(structure, [leaf for _, leaf in entries], [_label(p, root) for p, _ in entries])

    @classmethod
    def vector(cls, size: int, label: str, names: Any = None, in_tuple: bool = False) -> "Shape":
        shape = cls(_OneLeaf(in_tuple), [np.empty(size)], [label])
        if names is not None:
            shape.names = tuple(map(str, names))
            if isinstance(names, str) or len(shape.names) != size:
                raise ValueError(f"{label} has {size} entries, and needs a list of as many names")
        return shape

    def leaves(self, tree: Any, argument: str) -> tuple[Array, ...]:
        """The leaves of a user's tree, which must have this shape."""
        try:
            given = self.structure.flatten_up_to(tree)
        except (ValueError, TypeError):
            raise ValueError(
                f"{argument} must have the structure that the problem was built with, "
                f"{self.structure}, but has {jax.tree.structure(tree)}"
            ) from None
        leaves = []
        for leaf, shape, dtype, label in zip(
            given, self.shapes, self.dtypes, self.labels, strict=True
        ):
            name = argument if len(given) == 1 else f"{argument} entry {label}"
            leaves.append(real_array(leaf, name, dtype))
            if leaves[-1].shape != shape:
                raise ValueError(
                    f"{name} has shape {leaves[-1].shape}, but the problem was built for {shape}; "
                    "build a new Problem for a new shape"
                )
        return tuple(leaves)

    def flatten(self, tree: Any, argument: str) -> Array:
        return join(self.leaves(tree, argument))

    def unflatten(self, vector: Array) -> Any:
        """The pytree for a flat vector. Leading axes of the vector stay in front of each leaf."""
        batch, parts = vector.shape[:-1], zip(self.slices, self.shapes, strict=True)
        if batch:
            leaves = [vector[..., part].reshape(batch + shape) for part, shape in parts]
        else:
            leaves = [vector[at] if len(to) == 1 else vector[at].reshape(to) for at, to in parts]
        return self.structure.unflatten(leaves)

    def name(self, index: int) -> str:
        """The user's name for one entry of the flat vector, such as `u[3, 1]`."""
        if self.names is not None:
            return self.names[index]
        for part, shape, label in zip(self.slices, self.shapes, self.labels, strict=True):
            if index < part.stop:
                position = [int(i) for i in np.unravel_index(index - part.start, shape)]
                return f"{label}{position}" if shape else label
        raise IndexError(index)


def check_start(start: np.ndarray, variables: Shape) -> None:
    if not (finite := np.isfinite(start)).all():
        raise ValueError(f"x0 is infinite at {variables.name(int(finite.argmin()))}; give a number")


def join(leaves: Sequence[Array]) -> Array:
    """One flat vector, traced only if a leaf is."""
    if len(leaves) == 1:
        return leaves[0].reshape(-1)
    xp = np if all(isinstance(leaf, np.ndarray) for leaf in leaves) else jnp
    return xp.concatenate([leaf.reshape(-1) for leaf in leaves]) if leaves else np.zeros(0)


def flat(tree: Any) -> Array:
    """All the numbers of a pytree, as one vector."""
    return join([leaf if is_traced(leaf) else np.asarray(leaf) for leaf in tree_leaves(tree)])


def _label(path: Any, root: str) -> str:
    label = ""
    for key in path:
        word = getattr(key, "key", getattr(key, "name", None))
        label += f".{word}" if isinstance(word, str) else str(key)
    return label[1:] if label.startswith(".") else root + label

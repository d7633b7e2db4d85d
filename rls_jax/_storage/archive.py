"""Filters, policies and states in files.

A file is an .npz archive: `rls_jax_format` is the version, `manifest` is the object as JSON, and
the other entries are its arrays. In the manifest, None, booleans, numbers and text stand for
themselves. All else is `{"type": ..., "content": ...}`.
"""

import dataclasses
import json
import operator
import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._files import PathLike, atomic_write
from .._filters.conventional import ConventionalCore, ConventionalRLS
from .._filters.kalman import Kalman, KalmanCore
from .._filters.kernel import KernelCore, KernelRLS
from .._filters.lattice import FeedbackCore, LatticeRLS
from .._filters.lms import LMS, NLMS, LMSCore, NLMSCore
from .._filters.normalized_lattice import Angle, NormalizedLatticeRLS, NormalizedVariables
from .._filters.options import is_unstated
from .._filters.policy import ForgettingPolicy
from .._filters.posteriori_lattice import PosterioriLatticeRLS, PosterioriVariables
from .._filters.protocol import Filter
from .._filters.ridge import RidgeCore, RidgeRLS
from .._filters.rls import RLS, RLSCore
from .._filters.sliding_window import SlidingWindowRLS, WindowCore
from .._filters.state import Past, PolicyState, State, Tally
from .._filters.textbook_lattice import TextbookCore
from .._hyperparameters import PerWeight, is_known
from .._policies.fortescue import FortescueForgetting
from .._policies.gradient import GradientForgetting
from .._policies.neural import NeuralForgetting
from .._policies.recurrent import Memory, RecurrentForgetting
from . import container, format1, format2

FORMAT = 3
# From each earlier format to the next.
_MIGRATIONS = {1: format1.upgrade, 2: format2.upgrade}

# These names, and those of the classes' fields, are in users' files. A change needs a migration.
CLASSES: dict[str, Any] = {
    "RLS": RLS,
    "RidgeRLS": RidgeRLS,
    "ConventionalRLS": ConventionalRLS,
    "LatticeRLS": LatticeRLS,
    "PosterioriLatticeRLS": PosterioriLatticeRLS,
    "NormalizedLatticeRLS": NormalizedLatticeRLS,
    "SlidingWindowRLS": SlidingWindowRLS,
    "Kalman": Kalman,
    "LMS": LMS,
    "NLMS": NLMS,
    "KernelRLS": KernelRLS,
    "FortescueForgetting": FortescueForgetting,
    "GradientForgetting": GradientForgetting,
    "NeuralForgetting": NeuralForgetting,
    "RecurrentForgetting": RecurrentForgetting,
    "PerWeight": PerWeight,
    "state": State,
    "state.past": Past,
    "state.policy": PolicyState,
    "state.tally": Tally,
    "state.recurrent": Memory,
    "state.rls": RLSCore,
    "state.ridge": RidgeCore,
    "state.conventional": ConventionalCore,
    "state.lattice": FeedbackCore,
    "state.textbook_lattice": TextbookCore,
    "state.posteriori_lattice": PosterioriVariables,
    "state.normalized_lattice": NormalizedVariables,
    "state.angle": Angle,
    "state.window": WindowCore,
    "state.kalman": KalmanCore,
    "state.lms": LMSCore,
    "state.nlms": NLMSCore,
    "state.kernel": KernelCore,
}
_NAMES = {cls: name for name, cls in CLASSES.items()}
_NUMBERS = "biufc"
_CELL = "weight_ih", "weight_hh", "bias", "bias_n"

Arrays = dict[str, Any]


class _NarrowingError(Exception):
    """The file is sound, but JAX would drop digits of it."""


def save(path: PathLike, obj: Any) -> None:
    """Write a filter, a policy or a state to one .npz file, without pickle.

    The file appears whole or not at all, at exactly `path`: no suffix is added.

    Args:
        path: Where to write. A file that is there is replaced.
        obj: Any of the library's filters, policies and states; or tuples, lists and dicts of
            these, which may also hold arrays, numbers and text.

    Example:
        ```python
        f = rls.RLS(taps=4, forgetting=0.99)
        rls.save("stream.npz", (f, rls.run(f, x[:500], d[:500]).state))
        ```
    """
    arrays: Arrays = {}
    manifest = _encode(obj, arrays, "obj")
    with jax.enable_x64(True):
        _decode(manifest, dict(arrays), FORMAT)  # What `load` would refuse is better refused now.
    with atomic_write(path) as file:
        np.savez(file, rls_jax_format=FORMAT, manifest=json.dumps(manifest).encode(), **arrays)


def load(path: PathLike) -> Any:
    """Read what `save` wrote, with every array in the type that it had. No code in a file is run.

    Raises:
        ValueError: If the file is damaged, foreign or of a newer format; if it would not fit in
            memory; or if it holds a float64 state or JAX array while JAX's x64 setting is off.

    Example:
        ```python
        f = rls.RLS(taps=4, forgetting=0.99)
        rls.save("stream.npz", (f, rls.run(f, x[:500], d[:500]).state))

        f, state = rls.load("stream.npz")
        more = rls.run(f, x[500:], d[500:], state=state)
        ```
    """
    name = repr(os.fspath(path))
    version, arrays = _read(path, name)
    try:
        obj = _decode(json.loads(arrays.pop("manifest").item()), arrays, version)
        if arrays:
            raise ValueError(f"nothing refers to its entries {sorted(arrays)}")
    except _NarrowingError as error:
        raise ValueError(
            f"{name} holds {error} values, which JAX would narrow to 32 bits. Call "
            '`jax.config.update("jax_enable_x64", True)` before loading it.'
        ) from None
    except MemoryError:
        raise
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{name} is inconsistent: {cause}.") from error
    return obj


def _read(path: PathLike, name: str) -> tuple[int, Arrays]:
    """The format and the entries of a file, if this version knows that format."""
    foreign = ValueError(f"{name} is not a file that `rls_jax.save` wrote.")
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        entries = container.read_entries(file, name, "rls_jax_format")
    version = np.asarray(entries.pop("rls_jax_format", None))
    if not (version.shape == () and version.dtype.kind in "iu" and version >= 1):
        raise foreign
    if version <= FORMAT:
        return int(version), entries
    raise ValueError(
        f"{name} is in format {version}, and this rls_jax reads up to format {FORMAT}. "
        "Upgrade rls-jax."
    )


def _fields(cls: Any) -> list[str]:
    return (
        list(cls._fields) if issubclass(cls, tuple) else [f.name for f in dataclasses.fields(cls)]
    )


def _encode(obj: Any, arrays: Arrays, where: str) -> Any:
    """The manifest of an object, whose arrays are added to `arrays`."""
    cls = type(obj)
    if isinstance(obj, np.integer | np.str_):  # Such as `taps`, which must stay hashable.
        return obj.item()
    if is_unstated(obj):
        return None
    if cls is complex:
        return {"type": "complex", "content": [obj.real, obj.imag]}
    if obj is None or cls in (bool, int, float, str):
        return obj
    if eqx.is_array(obj) and not np.ma.isMaskedArray(obj):
        return _encode_array(obj, arrays, where)
    if cls in (tuple, list):
        items = [_encode(item, arrays, f"{where}[{i}]") for i, item in enumerate(obj)]
        return {"type": cls.__name__, "content": items}
    if cls is dict:
        if not all(isinstance(key, str) for key in obj):
            raise TypeError(f"Cannot save {where}: the keys of a dict must be text.")
        content = {key: _encode(item, arrays, f"{where}[{key!r}]") for key, item in obj.items()}
        return {"type": "dict", "content": content}
    if cls is eqx.nn.GRUCell and where.endswith(".cell"):
        return _encode({name: getattr(obj, name) for name in _CELL}, arrays, where)
    if cls not in _NAMES:
        raise _refusal(obj, where)
    content = {key: _encode(getattr(obj, key), arrays, f"{where}.{key}") for key in _fields(cls)}
    return {"type": _NAMES[cls], "content": content}


def _encode_array(array: Any, arrays: Arrays, where: str) -> dict[str, Any]:
    if not is_known(array):
        raise TypeError(
            f"Cannot save {where}: its values are traced, or held by other processes. Call `save` "
            "outside `jit`, `grad` and `vmap`, and gather what is spread over processes."
        )
    if not isinstance(array.dtype, np.dtype) or array.dtype.kind not in _NUMBERS:
        raise TypeError(
            f"Cannot save {where}: convert its {array.dtype} to a number type of NumPy."
        )
    entry = f"array_{len(arrays)}"
    arrays[entry] = np.asarray(array)
    content = {"entry": entry, "dtype": array.dtype.name, "shape": list(array.shape)}
    return {"type": "jax" if isinstance(array, jax.Array) else "numpy", "content": content}


def _refusal(obj: Any, where: str) -> TypeError:
    if isinstance(obj, Filter | ForgettingPolicy) or callable(obj):
        what = "kernel" if where.endswith(".kernel") else type(obj).__name__
        return TypeError(
            f"Cannot save {where}: this {what} is your own code, and a file holds no code. Build "
            "it in your program, and keep its arrays with `equinox.tree_serialise_leaves`. The "
            "state of a filter from this library can still be saved by itself."
        )
    return TypeError(
        f"Cannot save {where}, a {type(obj).__name__}. `save` takes the library's filters, "
        "policies and states: the `.filter` of a fit, or the `.state` of a result. For a class of "
        "your own, use `equinox.tree_serialise_leaves`."
    )


def _decode(node: Any, arrays: Arrays, version: int) -> Any:
    """The object of a manifest, whose arrays are taken out of `arrays`."""
    if node is None or isinstance(node, bool | int | float | str):
        return node
    kind, content = node["type"], node["content"]
    if kind in ("jax", "numpy"):
        array = _decode_array(content, arrays)
        return jnp.asarray(_unnarrowed(array)) if kind == "jax" else array
    if kind == "complex":
        return complex(*map(float, content))
    if kind in ("tuple", "list"):
        items = [_decode(item, arrays, version) for item in content]
        return tuple(items) if kind == "tuple" else items
    if kind != "dict" and kind not in CLASSES:
        raise ValueError(f"it holds a {kind!r}, which this version of rls_jax does not know")
    values = {key: _decode(item, arrays, version) for key, item in content.items()}
    if kind == "dict":
        return values
    for earlier in range(version, FORMAT):
        values = _MIGRATIONS[earlier](kind, values)
    return _build(kind, values)


def _decode_array(content: dict[str, Any], arrays: Arrays) -> np.ndarray:
    array = arrays.pop(content["entry"])
    found, declared = (array.dtype.name, list(array.shape)), (content["dtype"], content["shape"])
    if found != declared or array.dtype.kind not in _NUMBERS:
        raise ValueError(f"{content['entry']} should be {declared}, but is {found}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _unnarrowed(array: np.ndarray) -> np.ndarray:
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise _NarrowingError(array.dtype.name)
    return array


def _build(kind: str, values: dict[str, Any]) -> Any:
    cls = CLASSES[kind]
    if sorted(values) != sorted(_fields(cls)):
        raise ValueError(f"a {kind} has the fields {_fields(cls)}, not {list(values)}")
    if cls is NeuralForgetting:
        return _build_network(cls, values["hidden_bias"].size, values)
    if cls is RecurrentForgetting:
        cell = values.pop("cell")
        values |= {f"cell.{name}": cell[name] for name in _CELL}
        return _build_network(cls, cell["bias_n"].size, values)
    obj = cls(**values)  # The constructor checks the hyperparameters.
    if cls is State:
        channels = obj.gap.shape
        for leaf in jax.tree.leaves(obj):
            if _unnarrowed(leaf).shape[: len(channels)] != channels:
                raise ValueError(f"a state for channels {channels} holds an array of {leaf.shape}")
    return obj


def _build_network(cls: Any, width: int, values: dict[str, Any]) -> Any:
    """Its constructor draws the weights, so they are put into an empty one."""
    options = {
        f.name: values.pop(f.name) for f in dataclasses.fields(cls) if f.metadata.get("static")
    }
    empty = jax.eval_shape(lambda: cls(jax.random.key(0), width, **options))
    for key, value in values.items():
        if value.shape != (shape := operator.attrgetter(key)(empty).shape):
            raise ValueError(f"the network's `{key}` should have shape {shape}, not {value.shape}")
    return eqx.tree_at(operator.attrgetter(*values), empty, tuple(values.values()))

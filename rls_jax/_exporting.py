"""Letting JAX serialize programs that take or return the library's types."""

import contextlib
import copyreg
import dataclasses
import functools
import importlib
import json
import sys
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef, default_registry

from ._filters.policy import Decision
from ._filters.protocol import Output
from ._result import Result
from ._storage.archive import CLASSES


def load_lapack() -> None:
    """JAX does so only when it compiles a call, and a program compiled elsewhere would crash."""
    with contextlib.suppress(ImportError, AttributeError):
        importlib.import_module("jaxlib.lapack").prepare_lapack_call("geqrf_ffi", np.dtype("f4"))


def register_types() -> None:
    for name, cls in (CLASSES | {"Result": Result, "Output": Output, "Decision": Decision}).items():
        # A second copy of the package, as a reload makes, finds the names taken.
        with contextlib.suppress(ValueError):
            _register(cls, f"rls_jax.{name}")
    # A compiled program's trees are pickled. Equinox marks them with an object that it knows by
    # its identity, which a copy would lose.
    marker = getattr(sys.modules.get("equinox._module._flatten"), "MISSING", None)
    if marker is not None:
        copyreg.pickle(type(marker), lambda _: "MISSING")


def _register(cls: Any, name: str) -> None:
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
        return
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=functools.partial(_serialize, cls),
        deserialize_auxdata=functools.partial(_deserialize, cls),
    )


# How equinox packs the static fields is its own affair, so both go by way of a hollow instance.


def _serialize(cls: Any, packed: Any) -> bytes:
    names = [field.name for field in dataclasses.fields(cls)]
    leaves = [0 for field in dataclasses.fields(cls) if not field.metadata.get("static")]
    children = [jax.tree.structure(leaf) for leaf in leaves]
    node = PyTreeDef.from_node_data_and_children(default_registry, (cls, packed), children)
    fields = vars(node.unflatten(leaves))
    return json.dumps({name: fields[name] for name in names}).encode()


def _deserialize(cls: Any, serialized: bytes) -> Any:
    fields = json.loads(serialized)
    if list(fields) != [field.name for field in dataclasses.fields(cls)]:
        raise ValueError(
            f"This program was exported with a version of rls_jax whose {cls.__name__} has other "
            "fields. Export it again."
        )
    hollow = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(hollow, name, tuple(value) if isinstance(value, list) else value)
    structure: Any = jax.tree.structure(hollow)
    return structure.node_data()[1]

"""From format 1 to format 2.

`RLS` held its weights and P = U diag(1/E) Uᴴ. It now holds T = U⁻¹ and the ladder T·w, with the
same energies. Other cores gained fields for the guard, which start as if no onset were under way.

A policy may hold the derivative of a core, which has None for each count or flag. Its new fields
stay None until the state around it is upgraded.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._filters import onsets
from .._filters.rls import RLSCore
from .fields import Fields, cast_like, zeros_like


def upgrade(kind: str, fields: Fields) -> Fields:
    """The fields of one object, whose own objects have been upgraded already."""
    with np.errstate(all="ignore"):  # A state that had diverged stays so.
        return _UPGRADES.get(kind, dict)(fields)


def _ceiling(energy: Any, taps: int) -> Any:
    return cast_like(energy, onsets.headroom(taps) * np.asarray(energy))


def _wide(array: Any) -> np.ndarray:
    return np.asarray(array, np.result_type(array.dtype, np.float64))


def _unit_upper(factor: Any) -> np.ndarray:
    return np.triu(_wide(factor), 1) + np.eye(factor.shape[-1])


def _filter(fields: Fields) -> Fields:
    return fields | {"initial_weights": None}


def _rls(fields: Fields) -> Fields:
    ladder, factor = fields.pop("weights"), fields["factor"]
    if fields["rows"] is not None:
        triangle = np.linalg.inv(_unit_upper(factor))
        ladder = cast_like(ladder, (triangle @ _wide(ladder)[..., None])[..., 0])
        factor = cast_like(factor, np.triu(triangle, 1))
    energy = fields["signal_energy"]
    taps = ladder.shape[-1] // energy.shape[-1]
    guards = {"ridge": zeros_like(fields["energies"]), "ceiling": _ceiling(energy, taps)}
    return fields | guards | {"ladder": ladder, "factor": factor}


def _rls_derivative(core: RLSCore, old: RLSCore) -> RLSCore:
    """`old` still holds the derivatives of U and of the weights."""
    triangle = _unit_upper(core.triangle)
    weights = np.linalg.solve(triangle, _wide(core.rhs)[..., None])
    change = -triangle @ np.triu(_wide(old.triangle), 1) @ triangle
    ladder = (change @ weights + triangle @ _wide(old.rhs)[..., None])[..., 0]
    return dataclasses.replace(
        old, triangle=cast_like(old.triangle, change), rhs=cast_like(old.rhs, ladder)
    )


def _lattice(fields: Fields) -> Fields:
    energy, taps = fields["signal_energy"], fields["ladder"].shape[-1]
    return fields | {"ridge": zeros_like(energy), "ceiling": _ceiling(energy, taps)}


def _textbook_lattice(fields: Fields) -> Fields:
    waiting, like = fields.pop("waiting"), fields["faded"]
    if waiting is None:
        return fields | dict.fromkeys(["signal_energy", "ceiling", "regularization"])
    energies = fields["variables"].backward_energy
    energy = cast_like(like, np.where(waiting, 0, energies[..., 0]))
    return fields | {
        "signal_energy": energy,
        "ceiling": _ceiling(energy, energies.shape[-1]),
        "regularization": cast_like(like, onsets.DEFAULT_SHARE * energy),
    }


def _conventional(fields: Fields) -> Fields:
    waiting, inverse = fields.pop("waiting"), fields["inverse_correlation"]
    if waiting is None:
        return fields | {"signal_energy": None}
    finite = np.nan_to_num(_wide(inverse), posinf=0, neginf=0)
    diagonal = abs(np.diagonal(finite, axis1=-2, axis2=-1))
    # With a unit diagonal, the units of the columns cannot pass for a lack of rank.
    units = np.where(diagonal > 0, diagonal, 1) ** -0.5
    scaled = np.linalg.pinv(finite * units[..., None] * units[..., None, :])
    columns = abs(np.diagonal(scaled, axis1=-2, axis2=-1)) * units**2
    energy = columns.reshape(*waiting.shape[:-1], -1, waiting.shape[-1]).sum(-2)
    return fields | {"signal_energy": cast_like(inverse.real, np.where(waiting, 0, energy))}


def _window(fields: Fields) -> Fields:
    zero = zeros_like(fields["energies"][..., 0])
    return fields | {"doubt": zero, "place": zero.astype(np.int32)}


def _state(fields: Fields) -> Fields:
    core, policy = fields["core"], fields["policy"]
    if policy is None or policy.sensitivity is None:
        return fields
    derivative = policy.sensitivity
    if isinstance(core, RLSCore):
        derivative = _rls_derivative(core, derivative)
    new = {
        name: zeros_like(value)
        for name, value in vars(core).items()
        if getattr(derivative, name) is None and value.dtype.kind == "f"
    }
    derivative = dataclasses.replace(derivative, **new)
    return fields | {"policy": dataclasses.replace(policy, sensitivity=derivative)}


_UPGRADES: dict[str, Callable[[Fields], Fields]] = {
    "RLS": lambda fields: _filter(fields) | {"gaps": None},
    "Kalman": lambda fields: _filter(fields) | {"gaps": None},
    "LMS": _filter,
    "NLMS": _filter,
    "NeuralForgetting": lambda fields: fields | {"every": 1},
    "state": _state,
    "state.policy": lambda fields: fields | {"weight": None, "tally": None},
    "state.rls": _rls,
    "state.lattice": _lattice,
    "state.textbook_lattice": _textbook_lattice,
    "state.conventional": _conventional,
    "state.nlms": lambda fields: fields | {"exposure": zeros_like(fields["peak"])},
    "state.window": _window,
}

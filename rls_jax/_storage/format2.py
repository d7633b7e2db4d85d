"""From format 2 to format 3.

`RLS` and `LatticeRLS` gained the limiter's two fields, which are estimated from their energies, and
the ceiling of a signal now bounds its energy. The other filters with a rule for onsets gained a hit
rate, which starts at zero: until they have earned trust, they act as they did. Some fields have
new names, `RLS` has `outputs`, and several filters have a `horizon`. A sliding window counts its
rows.

A policy may hold the derivative of a core, which has None for each count. None of these fields has
a derivative.
"""

from collections.abc import Callable

import numpy as np

from .._filters import guard
from .fields import Fields, cast_like, zeros_like

# The peak of |d|² over its mean, for a Gaussian signal of some thousand samples.
_CREST = 16
_NEW_NAMES = {
    "state.rls": {"ladder": "rhs", "factor": "triangle"},
    "state.kalman": {"factor": "triangle"},
    "state.window": {"doubt": "error_estimate"},
}


def upgrade(kind: str, fields: Fields) -> Fields:
    """The fields of one object, whose own objects have been upgraded already."""
    with np.errstate(all="ignore"):  # A state that had diverged stays so.
        upgraded = _UPGRADES.get(kind, dict)(fields)
    return {_NEW_NAMES.get(kind, {}).get(name, name): a for name, a in upgraded.items()}


def _limiter(fields: Fields, energies: str, redundancy: np.ndarray) -> Fields:
    cost = fields["residual_energy"]
    explained = abs(np.asarray(fields["ladder"])) ** 2 * np.asarray(fields[energies])
    rows = redundancy + explained.shape[-1]
    peak = _CREST * (explained.sum(-1) + np.asarray(cost)) / rows
    return {"redundancy": cast_like(cost, redundancy), "peak": cast_like(cost, peak)}


def _no_derivative(fields: Fields) -> Fields:
    return {name: zeros_like(fields["residual_energy"]) for name in ("redundancy", "peak")}


def _rls(fields: Fields) -> Fields:
    if fields["rows"] is None:
        return fields | _no_derivative(fields)
    energy = fields["signal_energy"]
    ceiling = cast_like(energy, guard.HEADROOM * np.asarray(energy))
    return (
        fields | _limiter(fields, "energies", np.asarray(fields["degrees"])) | {"ceiling": ceiling}
    )


def _lattice(fields: Fields) -> Fields:
    del fields["ceiling"]
    if fields["reached"] is None:
        return fields | _no_derivative(fields)
    # It kept no count of its rows. Each adds about taps/rows to the last stage's 1/conversion.
    taps, conversion = fields["ladder"].shape[-1], np.asarray(fields["conversion"])[..., -1]
    rows = np.clip(taps * conversion / (1 - conversion), taps, 100 * taps)
    redundancy = np.where(np.asarray(fields["reached"]) >= taps, rows, 0)
    return fields | _limiter(fields, "backward_energy", redundancy)


def _window(fields: Fields) -> Fields:
    """A row of zeros cannot be told from an empty place, and is taken for one."""
    counted = (fields["rows"] != 0).any(-1)
    return fields | {"counted": counted, "too_few": counted.any(-1) & False}


def _with_hit_rate(like: str) -> Callable[[Fields], Fields]:
    def upgraded(fields: Fields) -> Fields:
        return fields | {"hit_rate": None if fields[like] is None else zeros_like(fields[like])}

    return upgraded


_UPGRADES: dict[str, Callable[[Fields], Fields]] = {
    "RLS": lambda fields: fields | {"outputs": None, "horizon": 1},
    **dict.fromkeys(
        ["ConventionalRLS", "Kalman", "LMS", "NLMS"],
        lambda fields: fields | {"horizon": 1},
    ),
    "SlidingWindowRLS": lambda fields: fields | {"horizon": 1, "gaps": None, "min_rows": None},
    "state.window": _window,
    "state": lambda fields: fields | {"past": None},
    "state.rls": _rls,
    "state.lattice": _lattice,
    "state.textbook_lattice": _with_hit_rate("faded"),
    "state.conventional": _with_hit_rate("signal_energy"),
    "state.nlms": _with_hit_rate("peak"),
}

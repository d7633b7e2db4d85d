"""Choosing the filter for a pair of recordings, and running it."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Inexact

from .. import RLS, LatticeRLS, fit, log_evidence, stream
from ._console import note, progress
from ._pair import Pair

Canceller: TypeAlias = RLS | LatticeRLS

FRAME = 512  # Blocks are made of whole ones, over which the output is kept from being louder.
_MOST_RLS_TAPS = 32
# Both are multiples of the reference's power. A small δ suits a clean echo, and a large one noise.
_REGULARIZATIONS = (0.1, 3.0, 100.0)
_FLOOR = 0.1
# In samples per weight. A shorter memory follows the wanted signal, and bursts after pauses.
_LEAST_MEMORY = 8
_FACTORS = 8
# Steps of one lattice stage that a trial on the excerpt, or a block, may take.
_WORK = 5e8
_LONGEST_EXCERPT = 2**18


def choose(pair: Pair, taps: int, forgetting: float | None, objective: str) -> Canceller:
    """A filter whose δ, and λ unless it is given, suit an excerpt of the pair."""
    inputs = len(pair.inputs) if len(pair.inputs) > 1 else None
    kind = LatticeRLS if inputs is None and taps > _MOST_RLS_TAPS else RLS
    f = kind(taps=taps, inputs=inputs, regularization_floor=_FLOOR * pair.power)
    if inputs and f.size > 512:
        note(
            f"{inputs} references rule out the lattice, and the time grows with the square of the "
            f"{f.size} weights. It is far quicker with one --reference-channel."
        )
    start, stop = span = _span(f, pair, objective)
    if stop - start < pair.samples:
        note(f"Learning on samples {start} to {stop} of {pair.samples}.")

    factors = _candidate_factors(f, pair, span) if forgetting is None else [forgetting]
    f = _changed(f, forgetting=factors[-1])
    trials = [_changed(f, regularization=share * pair.power) for share in _REGULARIZATIONS]
    f = _least_error("Learning δ", trials, pair, span)
    if forgetting is not None:
        return f
    if objective == "error":
        f = _least_error("Learning λ", [_changed(f, forgetting=a) for a in factors], pair, span)
        if f.forgetting == factors[0]:
            note("λ sits at its lower limit: the path changes faster than this filter can follow.")
        elif f.forgetting == factors[-1]:
            note("λ sits at its upper limit: the path seems fixed.")
        return f
    fitted = fit(f, *_excerpt(f, pair))
    if not fitted.converged:
        note(f"This λ may not be the best ({fitted.message}).")
    elif fitted.at_boundary:
        note(f"λ sits at its limit ({fitted.message}).")
    return _changed(f, forgetting=float(fitted.filter.forgetting))


def _candidate_factors(f: Canceller, pair: Pair, span: tuple[int, int]) -> list[float]:
    """Rising factors, with memories evenly spaced in their logarithm."""
    start, stop = span
    least = _LEAST_MEMORY * f.size
    factors = list(1 - 1 / np.geomspace(least, 4 * max(stop - start, least), _FACTORS))
    # An excerpt cannot vouch that nothing changes in the rest of the file.
    return factors if stop - start < pair.samples else [*factors[:-1], 1.0]


def evidence(f: Canceller, pair: Pair, factors: Sequence[float]) -> Float[np.ndarray, " factors"]:
    """The log evidence of the excerpt for each factor."""
    x, d = _excerpt(f, pair)
    return np.array([log_evidence(_changed(f, forgetting=a), x, d).sum() for a in factors])


def residuals(
    f: Canceller, pair: Pair, start: int, stop: int
) -> Iterator[Inexact[np.ndarray, "outputs time"]]:
    """What the filter leaves of the mixture, a block at a time."""
    block = FRAME * int(np.clip(_WORK / _cost(f, pair) / FRAME, 1, 128))
    for out in stream(f, pair.x(start, stop, block), pair.d(start, stop, block)):
        error = np.asarray(out.error)
        if np.any(out.status) or not np.isfinite(error).all():
            raise ValueError(
                f"The filter diverged after sample {start}. Try --forgetting nearer to 1, and "
                "samples of a size nearer to 1."
            )
        start += error.shape[1]
        yield error


def _changed(f: Canceller, **values: float) -> Canceller:
    return dataclasses.replace(f, **values)  # type: ignore[arg-type]


def _cost(f: Canceller, pair: Pair) -> float:
    """The work for one sample, in steps of a lattice stage."""
    return len(pair.outputs) * f.size + (f.size**2 / 10 if isinstance(f, RLS) else 0)


def _span(f: Canceller, pair: Pair, objective: str) -> tuple[int, int]:
    work = _WORK if objective == "error" else _WORK / 10  # A gradient in float64 costs more.
    affordable = min(work / _cost(f, pair), _LONGEST_EXCERPT)
    return pair.excerpt(int(max(affordable, 2 * _LEAST_MEMORY * f.size)))


def _excerpt(f: Canceller, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
    """x and d for the evidence, which in float32 is too rough for a long filter."""
    start, stop = _span(f, pair, "evidence")
    wide = np.result_type(pair.dtype, float)
    x, d = (next(signal(start, stop, stop - start)).astype(wide) for signal in (pair.x, pair.d))
    # A dead channel is predicted perfectly, which would pass for evidence.
    return x, d[d.any(1)] if d.any() else d


def _least_error(
    description: str, trials: Sequence[Canceller], pair: Pair, span: tuple[int, int]
) -> Canceller:
    energies = np.zeros(len(trials))
    with progress(description, len(trials) * (span[1] - span[0]), " samples") as bar:
        for index, f in enumerate(trials):
            for error in residuals(f, pair, *span):
                energies[index] += (abs(error).astype(float) ** 2).sum()
                bar.update(error.shape[1])
    return trials[int(np.argmin(energies))]

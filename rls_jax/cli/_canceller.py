"""Choosing the filter for a pair of recordings, and running it."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Inexact

from .. import RLS, LatticeRLS, fit, log_evidence, run, stream
from .._learning import correlation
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
# A voice can be predicted for about so many samples.
_LEAST_AGE = 512


def choose(pair: Pair, taps: int, forgetting: float | None, objective: str | None) -> Canceller:
    """A filter whose δ, and λ unless it is given, suit an excerpt of the pair.

    With no objective it is the evidence, where that can be trusted.
    """
    inputs = len(pair.inputs) if len(pair.inputs) > 1 else None
    kind = LatticeRLS if inputs is None and taps > _MOST_RLS_TAPS else RLS
    f = kind(taps=taps, inputs=inputs, regularization_floor=_FLOOR * pair.power)
    if inputs and f.size > 512:
        note(
            f"{inputs} references rule out the lattice, and the time grows with the square of the "
            f"{f.size} weights. It is far quicker with one --reference-channel."
        )
    start, stop = span = _span(f, pair, objective or "error")
    if stop - start < pair.samples:
        note(f"Learning on samples {start} to {stop} of {pair.samples}.")

    factors = _candidate_factors(f, pair, span) if forgetting is None else [forgetting]
    f = _changed(f, forgetting=factors[-1])
    trials = [_changed(f, regularization=share * pair.power) for share in _REGULARIZATIONS]
    f = _least_error("Learning δ", trials, pair, span)
    if forgetting is not None:
        return f
    if objective == "evidence":
        return _by_evidence(f, pair)
    trials = [_changed(f, forgetting=a) for a in factors]
    f = _least_error("Learning λ", trials, pair, span)
    if age := _age_of_weights(f, trials[-1], pair, span):
        note(
            "What is left is correlated, as a voice is, and a short memory would remove some of "
            f"it. So λ is judged by the error of weights that are at least {age} samples old."
        )
        f = _least_stale_error(trials, pair, span, age)
    elif objective is None:
        return _by_evidence(f, pair)
    if f.forgetting == factors[0]:
        note("λ sits at its lower limit: the path changes faster than this filter can follow.")
    elif f.forgetting == factors[-1]:
        note("λ sits at its upper limit: the path seems fixed.")
    return f


def _by_evidence(f: Canceller, pair: Pair) -> Canceller:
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


def _age_of_weights(f: Canceller, longest: Canceller, pair: Pair, span: tuple[int, int]) -> int:
    """From which they cannot predict what is to be kept. Zero if the newest cannot either."""
    samples = span[1] - span[0]
    if samples < correlation.LEAST_SAMPLES:
        return 0
    sums = correlation.sign_correlations(np.hstack(list(residuals(f, pair, *span))))
    if not correlation.is_correlated(sums.sum(0)):
        return 0
    found = correlation.horizon_for(np.hstack(list(residuals(longest, pair, *span))))
    return min(max(found, _LEAST_AGE if pair.rate else 0, f.size // 4), samples // 16)


def _least_stale_error(
    trials: Sequence[Canceller], pair: Pair, span: tuple[int, int], age: int
) -> Canceller:
    x, d = (next(signal(*span, span[1] - span[0])) for signal in (pair.x, pair.d))
    energies = []
    with progress("Learning λ", len(trials), " trials") as bar:
        for f in trials:
            # Of weights that the precision has not carried, the error tells.
            history = np.asarray(vars(run(f, x, d, history=age))["history"])
            history = history.reshape(*history.shape[:2], -1, f.inputs or 1)
            error = d - correlation.stale_prediction(x.reshape(len(x), -1), history, age)
            energies.append(np.add.reduceat((abs(error) ** 2).sum(0), range(0, len(x), age)))
            bar.update()
    # The voice is most of every error, so small differences are chance. The longest memory is taken
    # that is within one standard error of the best.
    excess = energies - energies[np.nanargmin(np.sum(energies, 1))]
    near = excess.mean(1) <= excess.std(1) / np.sqrt(excess.shape[1])
    return trials[np.flatnonzero(near)[-1]]

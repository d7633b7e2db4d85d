"""Choosing the filter for a pair of recordings, and running it."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .. import RLS, Fit, LatticeRLS, Result, fit, log_evidence, run, stream
from .._learning.short_memory import ShortMemoryWarning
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
# Steps of one lattice stage that a trial on the excerpt, or a block, may take.
_WORK = 5e8
_LONGEST_EXCERPT = 2**18
# A voice can be predicted for about so many samples.
_LEAST_AGE = 512
# Of so many stretches of that length, two are held out of a fit.
_PERIOD = 6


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

    # An excerpt cannot vouch that nothing changes in the rest of the file.
    least = _LEAST_MEMORY * f.size
    longest = 1 - 1 / (4 * max(stop - start, least)) if stop - start < pair.samples else 1.0
    f = _changed(f, forgetting=longest if forgetting is None else forgetting)
    f = _with_best_regularization(f, pair, span)
    if forgetting is not None:
        return f

    x, d = _excerpt(f, pair, objective or "evidence")
    fitted, horizon = _fit(f, x, d, _squared_error if objective == "error" else None)
    if horizon and objective != "evidence":
        x, d = _excerpt(f, pair, "error")
        age = min(max(horizon, _LEAST_AGE if pair.rate else 0, f.size // 4), len(x) // 32)
        note(
            "What is left is correlated, as a voice is, and a short memory would remove some of "
            f"it. So λ is judged by the error of weights that are at least {age} samples old."
        )
        fitted, objective = _fit(f, x, *_held_out(f, x, d, age))[0], "error"
    elif horizon:
        note("What is left is correlated, so this λ may be too short. Try --objective error.")

    learned = float(fitted.filter.forgetting)
    if objective == "error" and learned <= 1 - 1 / least:
        note("λ sits at its lower limit: the path changes faster than this filter can follow.")
        return _changed(f, forgetting=1 - 1 / least)
    if objective == "error" and learned >= longest - 1e-6:  # float32 tells no finer.
        note("λ sits at its upper limit: the path seems fixed.")
        return f
    if not fitted.converged:
        note(f"This λ may not be the best ({fitted.message}).")
    elif fitted.at_boundary:
        note(f"λ sits at its limit ({fitted.message}).")
    return _changed(f, forgetting=learned)


def _with_best_regularization(f: Canceller, pair: Pair, span: tuple[int, int]) -> Canceller:
    trials = [_changed(f, regularization=share * pair.power) for share in _REGULARIZATIONS]
    energies = np.zeros(len(trials))
    with progress("Learning δ", len(trials) * (span[1] - span[0]), " samples") as bar:
        for index, trial in enumerate(trials):
            for error in residuals(trial, pair, *span):
                energies[index] += (abs(error).astype(float) ** 2).sum()
                bar.update(error.shape[1])
    return trials[int(np.argmin(energies))]


def _fit(f: Canceller, x: np.ndarray, d: np.ndarray, loss: Callable | None) -> tuple[Fit, int]:
    """Also the horizon that `fit` asks for, if it finds that a short memory predicts the noise."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = fit(f, x, d, loss=loss, progress=sys.stderr.isatty())
    horizon = 0
    for warning in caught:
        if isinstance(warning.message, ShortMemoryWarning):
            horizon = warning.message.horizon
        else:
            warnings.warn(warning.message, stacklevel=1)
    return fitted, horizon


def _squared_error(out: Result) -> Float[Array, ""]:
    return jnp.mean(abs(out.error) ** 2)


def _held_out(
    longest: Canceller, x: np.ndarray, d: np.ndarray, age: int
) -> tuple[np.ndarray, Callable]:
    """d with gaps, and a loss on the later half of each. A lattice has no `horizon` for this."""
    left = -np.arange(1, d.shape[1] + 1) % (_PERIOD * age)
    gapped, times = np.where(left < 2 * age, np.nan, d), np.flatnonzero(left < age)
    scored = times[len(times) % age :].reshape(-1, age)

    def energies(out: Result) -> Float[Array, " gaps"]:
        return (abs(d[:, scored] - out.prediction[:, scored]) ** 2).mean((0, 2))

    usual = energies(run(longest, x, gapped))

    def loss(out: Result) -> Float[Array, ""]:
        # The voice is most of every error, so small differences are chance. A shorter memory must
        # beat the longest by two standard errors.
        excess = (energies(out) - usual) / usual.mean()
        return 1 + excess.mean() + 2 * jnp.sqrt(excess.var() / len(excess) + 1e-20)

    return gapped, loss


def evidence(f: Canceller, pair: Pair, factors: Sequence[float]) -> Float[np.ndarray, " factors"]:
    """The log evidence of the excerpt for each factor."""
    x, d = _excerpt(f, pair, "evidence")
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


def _excerpt(f: Canceller, pair: Pair, objective: str) -> tuple[np.ndarray, np.ndarray]:
    """x and d. The evidence in float32 is too rough for a long filter."""
    start, stop = _span(f, pair, objective)
    dtype = np.result_type(pair.dtype, float) if objective == "evidence" else pair.dtype
    x, d = (next(signal(start, stop, stop - start)).astype(dtype) for signal in (pair.x, pair.d))
    # A dead channel is predicted perfectly, which would pass for evidence.
    return x, d[d.any(1)] if d.any() else d

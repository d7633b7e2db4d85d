"""The filter in each bin of the echo canceller, and what bounds its policy. Training runs it too.

A row's weight is the prior variance of the weights over the power of the near voice. With δ = 1
that makes `RLS` a Kalman filter, and its error after the update an estimate of that voice.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import RLS, initial_state, run
from .._math import abs2, matmul, scale
from . import _stft
from ._levels import Frames
from ._policy import WATCHED, Answer, Bins, EchoPolicy, Memory, Observation
from ._signals import Signal

HOP = 0.016  # In seconds. A frame is four times as long.
TAIL = 128.0  # In milliseconds.
# The taps of the rectified reference, which models a loudspeaker's distortion.
_RECTIFIED = 4

# The near voice is taken to have at least this share of the error's power.
_LEAST_NEAR = 0.03
# The policy can suppress at most about this many times the power of the predicted echo, of which
# this share of the mean over the bins counts in each.
_MOST_SUPPRESSED, _SPREAD = 4.0, 0.03
# A bin has diverged if weights from before the overlapping frames make it louder by this factor.
# The first of the two memories measures that, and the second how long it has lasted.
_DIVERGED, _KEPT, _DIVERGENCE_KEPT = 1.3, 0.97, 0.95


class References(NamedTuple):
    """The reference's frames for a block, with earlier ones for the older taps."""

    half: Complex[Array, "loudspeakers frames bins"]  # Half a hop old.
    whole: Complex[Array, "loudspeakers earlier+frames bins"]
    rectified: Complex[Array, "loudspeakers fewer+frames bins"]


class Row(NamedTuple):
    x: Complex[Array, "bins weights"]
    d: Complex[Array, " bins"]
    forgetting: Bins
    weight: Bins


class Watch(NamedTuple):
    """What tells whether the filter has diverged. The policy has no say in it."""

    stale: Bins  # The recent power of the error of old weights,
    mixture: Bins  # and of the mixture.
    divergence: Bins  # From 0 to 1.


class State(NamedTuple):
    """That of one microphone."""

    filter: Any
    row: Row  # The last frame's. It is learned in the same call that predicts the next one.
    memory: Memory
    watch: Watch
    echo: Bins  # The recent power of the prediction.


def taps_for(tail: float) -> int:
    return max(math.ceil(tail / 1000 / HOP - 1e-9), WATCHED - 1)


def counts(taps: int) -> tuple[int, int, int]:
    """The taps of each of the `References`."""
    return 1, taps, min(taps, _RECTIFIED)


def shares(frequencies: Float[np.ndarray, " bins"]) -> Float[np.ndarray, " bins"]:
    """How much each bin counts in the policy's means: about as on a scale of pitch."""
    share = np.where(frequencies < 7800, 1 / (frequencies + 300), 0)
    return (share / share.sum()).astype(np.float32)


def references(
    signal: Signal, hop: int, frames: np.ndarray, taps: int, *delay: float
) -> References:
    """A tap between the newest two takes the place of one ahead, which would not be causal."""
    whole, fewer = (np.arange(frames[0] + 1 - n, frames[-1] + 1) for n in counts(taps)[1:])
    both = _stft.analyse(signal, hop, np.concatenate([frames - 0.5, whole]), *delay)
    rectified = signal._replace(stretch=lambda *span: abs(signal.stretch(*span)))
    parts = (
        both[:, : len(frames)],
        both[:, len(frames) :],
        _stft.analyse(rectified, hop, fewer, *delay),
    )
    return References(*parts)  # type: ignore[arg-type]


def _filter(weights: int) -> RLS:
    # The floor keeps the weights' variance below their prior's, however much is forgotten.
    return RLS(inputs=weights, regularization=1.0, regularization_floor=1.0, horizon=_stft.OVERLAP)


def first_state(policy: EchoPolicy, loudspeakers: int, taps: int, bins: int) -> State:
    weights = loudspeakers * sum(counts(taps))
    zeros, x = jnp.zeros(bins, jnp.float32), jnp.zeros((bins, weights), jnp.complex64)
    filter = initial_state(_filter(weights), bins, np.complex64)
    row = Row(x, x[:, 0], zeros + 1, zeros)
    return State(filter, row, policy.init(bins), Watch(zeros, zeros, zeros), zeros)


def cancel(
    policy: EchoPolicy,
    state: State,
    references: References,
    mixture: Complex[Array, "frames bins"],
    levels: Frames,
    frequency: Bins,
    share: Bins,
) -> tuple[State, Complex[Array, "frames bins"], Float[Array, "frames bins"]]:
    """For one microphone: the next state, what is left, and λ."""
    frames, (loudspeakers, *_) = len(mixture), references.half.shape
    sizes = [a.shape[1] - frames + 1 for a in references]
    prior = policy.prior(*sizes[1:])[:, None, None]

    def step(state: State, frame: tuple) -> tuple[State, tuple]:
        time, d, level = frame
        pairs = zip(references, sizes, strict=True)
        lags = [jax.lax.dynamic_slice_in_dim(a, time, n, 1)[:, ::-1] for a, n in pairs]
        taps = scale(jnp.concatenate(lags, 1).swapaxes(0, 1), prior * level.scale)
        gain, floor = level.mixture / level.reference, 1e-10 * level.mixture
        powers = gain * abs2(taps).sum(1)
        seen = Observation(
            d=d,
            prediction=d,
            watched=scale(taps[:WATCHED].sum(1), jnp.sqrt(gain / loudspeakers)),
            possible=powers.sum(0) + floor,
            rectified=powers[-sizes[2] :].sum(0) + floor,
            residual=floor,
            stale=floor,
            level=level.mixture,
            frequency=frequency,
            share=share,
        )
        return _step(policy, state, taps.reshape(-1, len(d)).T, seen, gain, level.kept)

    state, (left, forgetting) = jax.lax.scan(step, state, (jnp.arange(frames), mixture, levels))
    return state, left, forgetting


def _step(
    policy: EchoPolicy, state: State, x: Array, seen: Observation, gain: Array, kept: Array
) -> tuple[State, tuple]:
    row, d = jax.tree.map(lambda a: a[:, None], state.row), seen.d
    options = {"forgetting": kept * row.forgetting, "sample_weight": kept * row.weight}
    out = run(_filter(x.shape[1]), row.x, row.d, query=x[:, None], state=state.filter, **options)
    watch = _watched(state.watch, state.row, out.error[:, 0], seen.floor)
    seen = seen._replace(
        prediction=vars(out)["query_prediction"][:, 0],
        residual=gain * out.query_variance[:, 0] + seen.floor,  # type: ignore[index]
        stale=(watch.stale + seen.floor) / (watch.mixture + seen.floor),
    )
    memory, answer = policy(state.memory, seen)
    answer = _bounded(answer, seen)
    echo = jnp.maximum(abs2(seen.prediction), 0.7 * state.echo)
    left = d + scale(_left(answer, seen, echo) - d, _trust(watch, seen.share))

    # A muted microphone says nothing about the room.
    muted = ~(d != 0).any()
    forgetting = jnp.where(muted, 1, answer.forgetting)
    row = Row(x, d, forgetting, jnp.where(muted, 0, gain / answer.near))
    memory = jax.tree.map(lambda old, new: jnp.where(muted, old, new), state.memory, memory)
    return State(out.state, row, memory, watch, echo), (jnp.where(muted, 0, left), forgetting)


def _bounded(answer: Answer, seen: Observation) -> Answer:
    """Whatever the policy says, NaN included, a row's weight and λ stay in their ranges."""
    least = _LEAST_NEAR * abs2(seen.d - seen.prediction) + seen.floor
    near, forgetting, suppression = answer
    return Answer(
        least + jnp.where(near >= 0, jnp.minimum(near, 1e9 * seen.level), seen.level),
        jnp.where(forgetting >= 1e-3, jnp.minimum(forgetting, 1), 1e-3),
        jnp.where(suppression >= 0, jnp.minimum(suppression, 1), 0),
    )


def _left(answer: Answer, seen: Observation, echo: Bins) -> Complex[Array, " bins"]:
    """The error times a real gain, which leaves the near voice its phase."""
    error = seen.d - seen.prediction
    residual = jnp.minimum(seen.residual / answer.forgetting, seen.possible)
    most = _MOST_SUPPRESSED * (echo + _SPREAD * matmul(echo, seen.share))
    suppressed = answer.suppression * most / (most + abs2(error) + seen.floor)
    return scale(error, answer.near / (answer.near + residual) * (1 - suppressed))


def _watched(watch: Watch, row: Row, stale_error: Array, floor: Array) -> Watch:
    """A filter that is fitted to the near voice predicts the next frame, but no later one."""
    mixture, stale = jax.lax.stop_gradient((abs2(row.d), abs2(stale_error)))
    # One wild frame must not be remembered for long.
    stale = jnp.minimum(stale, 4 * (mixture + watch.mixture))
    stale, mixture = (
        _KEPT * old + (1 - _KEPT) * new for old, new in zip(watch, (stale, mixture), strict=False)
    )
    diverged = (stale > _DIVERGED * mixture + floor).astype(stale.dtype)
    updated = Watch(
        stale, mixture, _DIVERGENCE_KEPT * watch.divergence + (1 - _DIVERGENCE_KEPT) * diverged
    )
    return jax.tree.map(lambda old, new: jnp.where(row.weight > 0, new, old), watch, updated)


def _trust(watch: Watch, share: Bins) -> Bins:
    """It falls a quarter of a second after a bin has diverged, or half of all bins have."""
    divergence = jnp.maximum(watch.divergence, 1.25 * matmul(watch.divergence, share))
    return jnp.clip((0.8 - divergence) / 0.3, 0, 1)

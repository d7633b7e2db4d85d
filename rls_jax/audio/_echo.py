"""Cancelling an echo, a block of frames at a time."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import initial_state
from . import _stft, _subbands
from ._alignment import Alignment, align
from ._levels import Levels
from ._limiter import Limiter
from ._policy import EchoPolicy, load_policy
from ._signals import Samples, Signal, as_signal, check_rate, joined

_BLOCK = 64  # Frames.
_LONGEST_TAIL = 2000
# Compiling takes longer than a short call does. XLA's older emitters halve it, while it has them.
_QUICKLY = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


class Block(NamedTuple):
    cleaned: Samples
    forgetting: Float[Array, "microphones bins frames"]


def cancel_echo(
    reference: Any,
    mixture: Any,
    rate: float,
    *,
    tail: float = _subbands.TAIL,
    delay: float | None = None,
) -> np.ndarray:
    """Take the echo of loudspeakers out of what microphones recorded.

    `RLS` runs in each bin of a short-time Fourier transform, and a trained policy sets its λ and
    the weight of each row. The echo's delay, and any drift between the two clocks, are found
    first. Given those, each output sample depends on at most 100 ms of what follows it. The result
    does not depend on the level of either signal.

    Args:
        reference: What was played, `[time]` or `[loudspeakers, time]`. Beyond its end it is silent.
        mixture: What was recorded, `[time]` or `[microphones, time]`.
        rate: Their sample rate in Hz.
        tail: How much of the echo to model, in milliseconds. More suits a long call in a large
            room, but is learned more slowly, and costs about its square.
        delay: By how many milliseconds the echo comes late. Left out, up to a second is found.

    Returns:
        The mixture without the echo, in its shape.

    Example:
        ```python
        far, near = np.random.default_rng(0).standard_normal((2, 16000))
        mixture = 0.5 * np.roll(far, 100) + 0.01 * near
        assert rls.audio.cancel_echo(far, mixture, 16000)[8000:].std() < 0.02
        ```
    """
    signals = as_signal("reference", reference), as_signal("mixture", mixture)
    canceller = Canceller(*signals, rate, tail, delay)
    return joined((block.cleaned for block in canceller), mixture)


class Canceller:
    """Aligns two signals, and then yields the cleaned one in blocks."""

    def __init__(
        self,
        reference: Signal,
        mixture: Signal,
        rate: float,
        tail: float = _subbands.TAIL,
        delay: float | None = None,
        policy: EchoPolicy | None = None,
    ) -> None:
        check_rate(rate)
        if not 0 < tail <= _LONGEST_TAIL:
            raise ValueError(f"`tail` must be above 0 and at most {_LONGEST_TAIL} ms, not {tail}.")
        if delay is not None and not math.isfinite(delay):
            raise ValueError(f"`delay` must be a number of milliseconds, not {delay}.")
        self.rate, self.hop, self.taps = rate, round(_subbands.HOP * rate), _subbands.taps_for(tail)
        self.reference, (self.mixture, self.unit) = reference.normalized()[0], mixture.normalized()
        self.policy = policy or load_policy()
        given = None if delay is None else delay * rate / 1000
        self.alignment: Alignment = align(self.reference, self.mixture, rate, given)

    def __iter__(self) -> Iterator[Block]:
        microphones, samples, hop = self.mixture.channels, self.mixture.samples, self.hop
        synthesis, limiter = (
            _stft.Synthesis(microphones, samples, hop),
            Limiter(microphones, 2 * hop),
        )
        done = 0
        for spectra, forgetting in _one_ahead(self._filtered()):
            cleaned = synthesis(np.asarray(spectra))
            if not np.isfinite(cleaned).all():
                raise ValueError(f"The echo canceller diverged after sample {done}.")
            mixture = self.mixture.read(done, done + cleaned.shape[1])
            done += cleaned.shape[1]
            yield Block(self.unit * limiter(mixture, cleaned), forgetting)

    def _filtered(self) -> Iterator[tuple[Array, Array]]:
        policy, levels, hop = self.policy, Levels(self.mixture.channels), self.hop
        share = _subbands.shares(_stft.frequencies(hop, self.rate)).astype(np.float32)
        weights, channels = self.taps * self.reference.channels, (self.mixture.channels, len(share))
        state = _first_state(policy, weights, channels)
        for frames in _stft.blocks(self.mixture.samples, hop, _BLOCK):
            needed = np.arange(frames[0] + 2 - self.taps, frames[-1] + 2)
            reference = _stft.analyse(self.reference, hop, needed, *self.alignment[:2])
            mixture = _stft.analyse(self.mixture, hop, frames)
            heard = levels.follow(reference[:, self.taps - 1 :], mixture)
            state, spectra, forgetting = _advance(policy, reference, mixture, heard, share, state)
            yield spectra, forgetting


def _one_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """JAX then filters the next block while NumPy finishes this one."""
    previous = next(items, None)
    for item in items:
        yield previous
        previous = item
    if previous is not None:
        yield previous


@functools.partial(jax.jit, static_argnums=(1, 2))
def _first_state(policy: Any, weights: int, channels: tuple[int, int]) -> Any:
    return initial_state(_subbands.make_filter(policy, weights), channels, np.complex64)


@functools.partial(jax.jit, compiler_options=_QUICKLY)
def _advance(policy: Any, reference: Array, mixture: Array, *rest: Any) -> tuple[Any, Array, Any]:
    # A muted microphone says nothing about the room, so its frames are missing rows.
    muted = ~mixture.any(-1, keepdims=True)
    out = _subbands.cancel(policy, reference, jnp.where(muted, jnp.nan, mixture), *rest)
    return out.state, jnp.where(muted, 0, out.posterior_error.mT), out.forgetting

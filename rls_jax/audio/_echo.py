"""Cancelling the echo in a whole recording."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._warnings import warn
from . import _stft, _subbands
from ._alignment import Alignment, Relation, align, spread_of_delays, start_of_sound
from ._frames import FrameCanceller, check_options, hop_for
from ._limiter import OutputLimiter
from ._policy import EchoPolicy, load_policy
from ._signals import Samples, Signal, as_signal, joined
from ._tracking import MARGIN

_BLOCK = 32  # Frames.
_FIRST_PASS = 1.9  # Seconds.
# In seconds: how far a delay may fall below the one that was found first, if that is near zero;
# and how far apart the microphones of one room can hear an echo.
_MOST_FALL, _MOST_SPREAD = 0.1, 0.04


class Block(NamedTuple):
    cleaned: Samples
    forgetting: Float[Array, "microphones frames bins"]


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
    first, and the delay is then followed if it jumps. The result does not depend on the level of
    either signal. For a live call, use `EchoCanceller`.

    Args:
        reference: What was played, `[time]` or `[loudspeakers, time]`. Beyond its end it is silent.
        mixture: What was recorded, `[time]` or `[microphones, time]`. Several calls, which are
            cleaned apart, go on a third axis before those, here and in the reference.
        rate: Their sample rate in Hz.
        tail: How much of the echo to model, in milliseconds. More suits a long call in a large
            room, but is learned more slowly, and costs about its square.
        delay: By how many milliseconds the echo comes late, throughout. Left out, up to a second
            is found.

    Returns:
        The mixture without the echo, in its shape.

    Example:
        ```python
        far, near = np.random.default_rng(0).standard_normal((2, 16000))
        mixture = 0.5 * np.roll(far, 100) + 0.01 * near
        assert rls.audio.cancel_echo(far, mixture, 16000)[8000:].std() < 0.02
        ```
    """
    if max(np.ndim(reference), np.ndim(mixture)) == 3:
        check_options(rate, tail, delay)
        cleaned = np.empty(np.shape(mixture), np.result_type(np.asarray(mixture), np.float32))
        for index, call in enumerate(_calls(reference, mixture)):
            cleaned[index] = cancel_echo(*call, rate, tail=tail, delay=delay)
        return cleaned
    signals = as_signal("reference", reference), as_signal("mixture", mixture)
    canceller = Canceller(*signals, rate, tail, delay)
    return joined((block.cleaned for block in canceller), mixture)


def _calls(reference: Any, mixture: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """One reference may serve all the calls."""
    played, heard = np.asanyarray(reference), np.asanyarray(mixture)
    played = played[None, None] if played.ndim == 1 else played
    if played.ndim != 3 or heard.ndim != 3 or len(played) not in (1, len(heard)):
        raise ValueError(
            "For several calls, `reference` must be [calls, loudspeakers, time] and `mixture` "
            f"[calls, microphones, time], but their shapes are {np.shape(reference)} and "
            f"{heard.shape}."
        )
    return ((played[index % len(played)], call) for index, call in enumerate(heard))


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
        check_options(rate, tail, delay)
        self.rate, self.hop, self.tail, self.follows = rate, hop_for(rate), tail, delay is None
        self.reference, (self.mixture, self.unit) = reference.normalized()[0], mixture.normalized()
        self.policy = policy or load_policy()
        given = None if delay is None else delay * rate / 1000
        self.alignment: Alignment = align(self.reference, self.mixture, rate, given)
        if mixture.channels > 1:
            self._warn_of_several_calls()

    def _warn_of_several_calls(self) -> None:
        spread = spread_of_delays(self.reference, self.mixture, self.rate) / self.rate
        if spread > _MOST_SPREAD:
            warn(
                f"The microphones hear their echoes up to {1000 * spread:.0f} ms apart, but one "
                "delay serves them all, so some will stay uncleaned. If they belong to different "
                "calls, clean each alone, or give `cancel_echo` both signals as [calls, 1, time]."
            )

    def __iter__(self) -> Iterator[Block]:
        microphones, samples, hop = self.mixture.channels, self.mixture.samples, self.hop
        synthesis, limiter = (
            _stft.Synthesis(microphones, samples, hop),
            OutputLimiter(microphones, 2 * hop),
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
        delay, drift, _ = self.alignment
        delay = round(delay - MARGIN * self.rate / 1000)
        earliest = min(delay - round(_MOST_FALL * self.rate), 0) if self.follows else None
        channels = self.reference.channels, self.mixture.channels
        canceller = FrameCanceller(
            self.policy, channels, self.rate, self.tail, delay, drift, earliest
        )
        if self.follows and self.alignment.relation is Relation.ECHO:
            # A first pass over the first words spares the start its unlearned echo.
            first = max(start_of_sound(self.reference, self.rate) + delay, 0) // self.hop
            for frames in _stft.blocks(round(_FIRST_PASS * self.rate), self.hop, _BLOCK):
                canceller.advance(self.reference, self.mixture, first + frames)
        for frames in _stft.blocks(self.mixture.samples, self.hop, _BLOCK):
            yield canceller.advance(self.reference, self.mixture, frames)


def _one_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """JAX then filters the next block while NumPy finishes this one."""
    previous = next(items, None)
    for item in items:
        yield previous
        previous = item
    if previous is not None:
        yield previous

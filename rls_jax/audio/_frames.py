"""The echo canceller as it goes from frame to frame, for whole recordings and live calls alike."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import _stft, _subbands
from ._levels import Frames, Levels
from ._offset import OffsetRemover
from ._policy import EchoPolicy
from ._signals import Signal, check_rate
from ._tracking import FRAMES, DelayTracker

_LONGEST_TAIL = 2000
# What a move of the delay leaves of the filter's certainty. Its weights stay, as the room may have.
_KEPT_AT_MOVE = 1e-4
# Compiling takes longer than a short call does. XLA's older emitters halve it, while it has them.
_QUICKLY = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def check_options(rate: float, tail: float, delay: float | None) -> None:
    check_rate(rate)
    if not 0 < tail <= _LONGEST_TAIL:
        raise ValueError(f"`tail` must be above 0 and at most {_LONGEST_TAIL} ms, not {tail}.")
    if delay is not None and not math.isfinite(delay):
        raise ValueError(f"`delay` must be a number of milliseconds, not {delay}.")


def hop_for(rate: float) -> int:
    return int(_subbands.HOP * rate + 1e-9)


class FrameCanceller:
    """Takes blocks of equally many frames in order, of signals whose size is not far from 1.

    The reference is delayed by `delay` samples, and `drift` more with each. If an `earliest` delay
    is given, the canceller follows the echo from there to 1.2 s later.
    """

    def __init__(
        self,
        policy: EchoPolicy,
        channels: tuple[int, int],  # The loudspeakers and the microphones.
        rate: float,
        tail: float,
        delay: float,
        drift: float = 0,
        earliest: float | None = None,
    ) -> None:
        self.hop, self.taps, self.drift = hop_for(rate), _subbands.taps_for(tail), drift
        self.delay, self.earliest, self.levels = delay, earliest or 0, Levels(channels[1])
        self.tracker = None if earliest is None else DelayTracker(rate, self.hop, delay - earliest)
        self.untracked: list[_stft.Spectra] = []
        self.remove_offset = OffsetRemover(channels[1])
        frequencies = _stft.frequencies(self.hop, rate).astype(np.float32)
        policy = jax.device_put(policy)
        state = _first_state(policy, *channels, self.taps, len(frequencies))
        # As flat lists, since a live call would spend much of its time on the trees.
        self.state, carried = jax.tree.flatten(state)
        constants = policy, frequencies, _subbands.shares(frequencies)
        self.constants, constant = jax.tree.flatten(jax.device_put(constants))
        self.advanced = _compiled(constant, carried, channels, self.taps)

    def advance(
        self, reference: Signal, mixture: Signal, frames: np.ndarray
    ) -> tuple[Array, Array]:
        """What is left of these frames, and λ, both `[microphones, frames, bins]`."""
        heard = self.remove_offset(_stft.analyse(mixture, self.hop, frames))
        moved = self._follow(reference, heard, frames)
        aligned = _subbands.references(
            reference, self.hop, frames, self.taps, self.delay, self.drift
        )
        levels = self.levels.follow(np.asarray(aligned.whole)[:, self.taps - 1 :], heard)
        levels.kept[0] *= _KEPT_AT_MOVE if moved else 1
        spectra = np.concatenate([a.reshape(-1, a.shape[-1]) for a in (*aligned, heard)])
        self.state, left, forgetting = self.advanced(
            self.constants, self.state, spectra, np.concatenate([levels[:3], levels[3]])
        )
        return left, forgetting

    def _follow(self, reference: Signal, heard: _stft.Spectra, frames: np.ndarray) -> bool:
        """Returns whether the delay has moved. Single frames wait for others, which is cheaper."""
        if self.tracker is None:
            return False
        self.untracked.append(heard)
        if (count := len(self.untracked) * len(frames)) % FRAMES:
            return False
        heard, self.untracked = np.concatenate(self.untracked, 1), []
        frames = np.arange(1 - count, 1) + frames[-1]
        moved = self.tracker.follow(
            _stft.analyse(reference, self.hop, frames, self.earliest, self.drift), heard
        )
        self.delay = self.earliest + self.tracker.delay
        return moved


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _first_state(policy: Any, loudspeakers: int, microphones: int, taps: int, bins: int) -> Any:
    state = _subbands.first_state(policy, loudspeakers, taps, bins)
    return jax.tree.map(lambda a: jax.lax.broadcast(a, (microphones,)), state)


@functools.cache
def _compiled(constant: Any, carried: Any, channels: tuple[int, int], taps: int) -> Callable:
    """Each array from NumPy has a cost, so the spectra and the levels come as one each."""

    def advance(constants: list, state: list, spectra: Array, levels: Array) -> tuple:
        (policy, *bins), frames = jax.tree.unflatten(constant, constants), levels.shape[1]
        counts = [channels[0] * (frames + n - 1) for n in _subbands.counts(taps)]
        *parts, mixture = jnp.split(spectra, np.cumsum(counts))
        references = _subbands.References(*(a.reshape(channels[0], -1, a.shape[1]) for a in parts))

        def cancel(state: Any, mixture: Array, level: Array) -> tuple:
            own: Any = *levels[:3], level
            return _subbands.cancel(policy, state, references, mixture, Frames(*own), *bins)

        mixture = mixture.reshape(channels[1], frames, -1)
        after, *signals = jax.vmap(cancel)(jax.tree.unflatten(carried, state), mixture, levels[3:])
        return jax.tree.leaves(after), *signals

    return jax.jit(advance, donate_argnums=1, compiler_options=_QUICKLY)

import itertools
import tracemalloc

import jax
import numpy as np
import pytest
from scipy.signal import resample_poly

from experiments.scores import burst, reduction, voice_lost
from rls_jax.audio import EchoCanceller

from ..cases import slow
from ..oracles import decibels
from .calls import EVENTS, FAR, NEAR, OTHER, RATE, after, echo

pytestmark = pytest.mark.usefixtures("default_precision", "optimized")
MIXTURE = echo(FAR) + NEAR


def live(far, mixture, sizes=(160,), rate=RATE, **options):
    """The output, lined up with the mixture."""
    canceller, blocks, start = EchoCanceller(rate, **options), [], 0
    far, mixture = (
        np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, canceller.latency)]) for a in (far, mixture)
    )
    for size in itertools.cycle(sizes):
        block = mixture[..., start : start + size]
        blocks.append(canceller.process(far[..., start : start + size], block))
        assert blocks[-1].shape == block.shape
        if (start := start + size) >= mixture.shape[-1]:
            break
    return np.concatenate(blocks, -1)[..., canceller.latency :]


def test_double_talk_whatever_the_blocks():
    cleaned = live(FAR, MIXTURE)
    assert reduction(MIXTURE, cleaned, NEAR) > 28
    assert abs(voice_lost(cleaned, NEAR)) < 0.5
    np.testing.assert_array_equal(live(FAR, MIXTURE, (0, 1, 255, 40_000, 1023)), cleaned)


@pytest.mark.parametrize("rate", [16000, 44100])
def test_the_latency_is_as_stated(rate):
    noise = np.random.default_rng(0).standard_normal(rate // 2)
    assert EchoCanceller(rate).latency <= 0.064 * rate
    np.testing.assert_allclose(live(0 * noise, noise, rate=rate), noise, atol=1e-5)


@pytest.mark.parametrize("event", [e if e == "rise" else slow(e) for e in EVENTS])
def test_an_echo_that_appears_or_jumps_is_followed(event):
    far, mixture = after(event)
    cleaned = live(far, mixture, (4000,))
    assert reduction(mixture[-3 * RATE :], cleaned[-3 * RATE :]) > 30
    assert burst(mixture, cleaned) < 3


def test_a_given_delay_needs_no_search():
    mixture = np.pad(echo(FAR), (3 * RATE, 0))[: len(FAR)]
    assert reduction(mixture, live(FAR, mixture, (4000,), delay=3000)) > 25


def test_a_voice_without_an_echo_is_left_alone():
    assert decibels(live(FAR, OTHER, (4000,)) - OTHER) < decibels(OTHER) - 20


@pytest.mark.parametrize("unit", [1e-30, 3e4])
def test_a_call_may_begin_with_far_weaker_sound(unit):
    faint = 1e-30 * np.random.default_rng(0).standard_normal((2, RATE // 2))
    far, mixture = unit * np.hstack([faint, [FAR, echo(FAR)]])[:, : 4 * RATE]
    assert reduction(mixture, live(far, mixture, (4000,))) > 25


def test_two_microphones_of_integers_at_another_rate():
    far = resample_poly(FAR[: 4 * RATE], 1, 2)
    mixture = np.int16(2e4 * np.stack([echo(far, seed, decay=75) for seed in range(2)]))
    cleaned = live(np.int16(2e4 * far), mixture, (4000,), rate=8000)
    assert cleaned.dtype == np.float32
    assert all(reduction(*pair) > 25 for pair in zip(mixture, cleaned, strict=True))


def test_it_compiles_at_the_first_block_alone_and_keeps_flat_memory(caplog):
    canceller, peaks = EchoCanceller(RATE), []
    canceller.process(FAR[:0], FAR[:0])
    tracemalloc.start()
    with jax.log_compiles():
        for size in 1000, 999:
            for start in range(0, 3 * RATE, size):
                canceller.process(FAR[start : start + size], MIXTURE[start : start + size])
            peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert "Compiling" not in caplog.text
    assert peaks[1] - peaks[0] < 100_000  # A copy of what was added would be 384 kB.


def test_a_refused_block_changes_nothing():
    canceller, other = EchoCanceller(RATE), EchoCanceller(RATE)
    for each in canceller, other:
        each.process(FAR[:9000], MIXTURE[:9000])
    for far, mixture, message in [
        (FAR[:5], FAR[:6], "equally long"),
        (FAR[:5], np.ones((2, 5)), "began with 1 loudspeaker"),
        (FAR[:5], np.full(5, np.nan), "missing or infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            canceller.process(far, mixture)
    block = FAR[9000:12000], MIXTURE[9000:12000]
    np.testing.assert_array_equal(canceller.process(*block), other.process(*block))
    with pytest.raises(ValueError, match="cannot come before"):
        EchoCanceller(RATE, delay=-1)

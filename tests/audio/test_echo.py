import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter, resample, resample_poly

from experiments.scores import burst, reduction, voice_lost
from rls_jax.audio import cancel_echo
from rls_jax.audio._echo import Canceller
from rls_jax.audio._policy import Answer, EchoPolicy
from rls_jax.audio._signals import as_signal, joined

from ..cases import slow
from ..oracles import decibels
from .calls import EVENTS, FAR, NEAR, OTHER, RATE, after, echo

pytestmark = pytest.mark.usefixtures("default_precision", "optimized")
MIXTURE = echo(FAR) + NEAR
HISS = np.random.default_rng(0).standard_normal((2, len(FAR)))


@functools.cache
def double_talk():
    return cancel_echo(FAR, MIXTURE, RATE)


@pytest.fixture
def plain():
    return reduction(MIXTURE, double_talk(), NEAR)


def test_double_talk_loses_the_echo_and_keeps_the_voice():
    cleaned = double_talk()
    assert reduction(MIXTURE, cleaned, NEAR) > 30
    assert abs(voice_lost(cleaned, NEAR)) < 0.5
    with jax.enable_x64(True):
        np.testing.assert_allclose(cancel_echo(FAR, MIXTURE, RATE), cleaned, atol=1e-5)


def test_a_changed_path_is_learned_again():
    mixture = np.where(np.arange(len(FAR)) < 2 * RATE, echo(FAR), -echo(FAR, seed=1))
    cleaned = cancel_echo(FAR, mixture, RATE)
    assert reduction(mixture[3 * RATE :], cleaned[3 * RATE :]) > 25
    assert burst(mixture, cleaned) < 3


@pytest.mark.parametrize("noise", [0, 1e-4], ids=["the microphone", "the loudspeaker"])
@pytest.mark.parametrize("start", [0, RATE])
def test_it_works_again_after_muting(start, noise):
    mixture = echo(FAR)
    mixture[start : 3 * RATE] = 0
    mixture += noise * HISS[0]
    assert reduction(mixture[5 * RATE :], cancel_echo(FAR, mixture, RATE)[5 * RATE :]) > 25


@pytest.mark.parametrize(
    "reference", [0 * FAR, 3e-5 * HISS[0], FAR], ids=["silence", "dither", "a headset"]
)
def test_a_voice_without_an_echo_is_left_alone(reference):
    cleaned = cancel_echo(reference, OTHER, RATE)
    assert decibels(cleaned - OTHER) < decibels(OTHER) - 20
    assert burst(OTHER, cleaned) < 1


def test_a_far_end_that_sets_in_after_dither_makes_no_burst():
    far = np.concatenate([3e-5 * HISS[0], FAR])
    near = np.concatenate([OTHER, 1e-4 * HISS[1]])
    cleaned = cancel_echo(far, echo(far) + near, RATE)
    assert burst(echo(far) + near, cleaned) < 1
    assert reduction(echo(far) + near, cleaned, near) > 20


@pytest.mark.parametrize("units", [(1e-4, 3.0), (3e4, 3e4), (1e30, 1e-30)])
def test_levels_do_not_matter(units, plain):
    cleaned = cancel_echo(units[0] * FAR, units[1] * MIXTURE, RATE) / units[1]
    assert reduction(MIXTURE, cleaned, NEAR) == pytest.approx(plain, abs=0.1)


@pytest.mark.parametrize("rate", [8000, slow(44100)])
def test_other_rates(rate):
    far, near = (resample_poly(a, rate, RATE) for a in (FAR, NEAR))
    mixture = echo(far, decay=150 * rate // RATE) + near
    assert reduction(mixture, cancel_echo(far, mixture, rate), near) > 30


@pytest.mark.parametrize("late", [4001, RATE])
def test_a_delay_is_found(late):
    # Padding both gives the same frames, on which the result depends by a decibel or so.
    aligned, mixture, near = (np.pad(a, (late, 0)) for a in (FAR, MIXTURE, NEAR))
    plain, found = (reduction(mixture, cancel_echo(a, mixture, RATE), near) for a in (aligned, FAR))
    assert found > plain - 1


def test_a_recording_that_starts_amid_a_word_loses_nothing_to_silence_before_it():
    far, mixture, near = (a[RATE:] for a in (FAR, echo(FAR), NEAR))
    for late in 4000, 4200:
        padded = [np.pad(a, (late, 0)) for a in (far, mixture + near, near)]
        assert reduction(padded[1], cancel_echo(*padded[:2], RATE), padded[2]) > 25


@pytest.mark.parametrize("ppm", [100, -100])
def test_clocks_that_differ(ppm, plain):
    far = resample(np.pad(FAR, (0, 200_000 - len(FAR))), 200_000 + ppm // 5)
    assert reduction(MIXTURE, cancel_echo(far, MIXTURE, RATE), NEAR) > plain - 3


@pytest.mark.parametrize("event", EVENTS)
def test_an_echo_that_appears_or_jumps_is_followed(event):
    far, mixture = after(event)
    cleaned = cancel_echo(far, mixture, RATE)
    assert reduction(mixture[-3 * RATE :], cleaned[-3 * RATE :]) > 30
    assert burst(mixture, cleaned) < 3


def test_a_soft_voice_in_a_noisy_room_is_kept():
    far = np.r_[np.zeros(RATE), FAR[:-RATE]] + 0.003 * HISS[0]
    room = np.tanh(8 * echo(far)) / 8 + 0.002 * lfilter([1], [1, -0.98], HISS[1])
    near = 0.3 * room.std() / OTHER.std() * NEAR
    assert voice_lost(cancel_echo(far, room + near, RATE), near) < 0.7


def test_a_distorting_loudspeaker_and_a_wandering_offset():
    played = np.where(FAR > 0, FAR, 0.3 * FAR)
    mixture = echo(played) + NEAR / 3 + 0.03 * np.sin(np.arange(len(FAR)) / 8000)
    assert reduction(mixture, cancel_echo(FAR, mixture, RATE), NEAR / 3) > 15


class Rogue(EchoPolicy):
    """It gives the answer that is in its bias."""

    def __call__(self, memory, heard):
        return memory, Answer(*(jnp.full_like(heard.share, a) for a in self.bias[:3]))


@pytest.mark.parametrize("forgetting", [0.0, 0.5, 0.9, np.nan])
def test_no_policy_can_make_a_diverged_filter_erase_the_voice(forgetting):
    answer = jnp.array([0, forgetting, 1, 0], jnp.float32)
    rogue = eqx.tree_at(lambda policy: policy.bias, Rogue(jax.random.key(0)), answer)
    signals = as_signal("", FAR + 0.01 * HISS[0]), as_signal("", OTHER)
    cleaned = joined((a.cleaned for a in Canceller(*signals, RATE, policy=rogue)), OTHER)
    assert voice_lost(cleaned[2 * RATE :], OTHER[2 * RATE :]) < 1
    assert burst(OTHER, cleaned) < 3


@pytest.mark.slow
def test_several_calls_go_on_a_third_axis_and_warn_on_the_first():
    fars = np.stack([FAR, OTHER])
    mixtures = np.stack(
        [np.pad(echo(a), (n, 0))[: len(a)] for a, n in zip(fars, (0, 5000), strict=True)]
    )
    cleaned = cancel_echo(fars[:, None], mixtures[:, None], RATE)
    np.testing.assert_array_equal(cleaned[1, 0], cancel_echo(OTHER, mixtures[1], RATE))
    assert all(reduction(*pair) > 20 for pair in zip(mixtures, cleaned[:, 0], strict=True))
    with pytest.warns(UserWarning, match=r"up to 31\d ms apart.*\[calls, 1, time\]"):
        cancel_echo(fars, mixtures, RATE)
    with pytest.raises(ValueError, match=r"\[calls, loudspeakers, time\]"):
        cancel_echo(fars, mixtures[:, None], RATE)


def test_it_is_causal_once_the_delay_is_known():
    other = [np.where(np.arange(len(a)) < 3 * RATE, a, 0.3 * a[::-1]) for a in (FAR, MIXTURE)]
    first, second = (cancel_echo(*pair, RATE, delay=0) for pair in ((FAR, MIXTURE), other))
    known = 3 * RATE - round(0.1 * RATE)
    np.testing.assert_allclose(first[:known], second[:known], atol=1e-6)


def test_two_loudspeakers_and_two_microphones():
    mixture = np.stack([echo(FAR, seed) + echo(OTHER, seed + 2) for seed in range(2)])
    cleaned = cancel_echo(np.stack([FAR, OTHER]), np.float32(mixture), RATE)
    assert (cleaned.shape, cleaned.dtype) == (mixture.shape, np.float32)
    assert all(reduction(*pair) > 18 for pair in zip(mixture, cleaned, strict=True))


@pytest.mark.parametrize("samples", [0, 1, 300])
def test_next_to_no_samples(samples):
    cleaned = cancel_echo(FAR[9000:][:samples], np.int16(3e4 * OTHER[9000:][:samples]), RATE)
    assert cleaned.shape == (samples,)
    assert np.isfinite(cleaned).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mixture": np.c_[FAR, FAR]}, "transpose"),
        ({"reference": FAR * np.nan}, "`reference` has missing"),
        ({"reference": 1j * FAR}, "real numbers"),
        ({"rate": 16}, "sample rate"),
        ({"tail": 0}, "`tail`"),
        ({"delay": np.nan}, "`delay`"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cancel_echo(**{"reference": FAR, "mixture": FAR, "rate": RATE} | change)

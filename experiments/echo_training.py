"""Train the policy of the subband echo canceller, on simulated calls.

    python experiments/echo_training.py VOICES -o rls_jax/data/echo_policy.npz

VOICES is a folder of speech at 16 kHz, such as 120 speakers of LibriSpeech. A tenth of them are
kept for validation. `--rule` trains one of the simpler rules that the policy is compared with.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scenes import RATE, read_voices, simulate

import rls_jax as rls
from rls_jax.audio import _stft, _subbands
from rls_jax.audio._levels import Frames, Levels
from rls_jax.audio._policy import Context, EchoPolicy, save_policy
from rls_jax.audio._signals import as_signal

HOP, TAPS = round(_subbands.HOP * RATE), _subbands.taps_for(_subbands.TAIL)
SECONDS, FRAMES, STRETCH = 6, 361, 19
CORES, SCENES, BINS, KEPT_BINS = 2, 10, 20, 60


class WeightsAlone(EchoPolicy):
    """The network has no say: a fixed λ, and a fixed recipe for the rows' weights."""

    def step(self, state, seen):
        mute = eqx.tree_at(lambda policy: policy.outlet, self, 0 * self.outlet)
        return EchoPolicy.step(mute, state, seen)


class FixedFactor(EchoPolicy):
    """All rows count alike."""

    def step(self, state, seen):
        context = Context(*seen.context)
        weight = 1e3 * jnp.exp(self.bias[0]) * context.gain / context.level
        factor = jnp.maximum(context.kept * jax.nn.sigmoid(self.bias[2]), 1e-3)
        return state, rls.Decision(factor, weight)


RULES = {"fixed": FixedFactor, "weights": WeightsAlone, "policy": EchoPolicy}


class Example(NamedTuple):
    """Some bins of a scene, drawn as the policy's means weigh them."""

    reference: np.ndarray
    mixture: np.ndarray
    near: np.ndarray
    width: np.ndarray  # How many bins each stands for.
    levels: Frames


def make_example(rng, voices):
    scene, frames = simulate(rng, voices, SECONDS), np.arange(FRAMES)
    reference = _stft.analyse(as_signal("", scene.reference), HOP, np.arange(2 - TAPS, FRAMES + 1))
    mixture, near = (
        _stft.analyse(as_signal("", a), HOP, frames) for a in (scene.mixture, scene.near)
    )
    frequencies = _stft.frequencies(HOP, RATE)
    share = _subbands.shares(frequencies) * (frequencies < rng.choice([4000, 8000], p=[0.15, 0.85]))
    quantiles = (np.arange(KEPT_BINS) + rng.random(KEPT_BINS)) / KEPT_BINS
    bins = np.searchsorted(share.cumsum() / share.sum(), quantiles)
    levels = Levels(1).follow(reference[:, TAPS - 1 :], mixture)
    spectra = (a[..., bins] for a in (reference, mixture, near))
    return Example(*spectra, np.float32(1 / share[bins]), levels)


def draw(rng, examples):
    def some_bins(example):
        bins = np.arange(0, KEPT_BINS, KEPT_BINS // BINS) + rng.integers(
            KEPT_BINS // BINS, size=BINS
        )
        return Example(*(a[..., bins] for a in example[:4]), example.levels)

    chosen = [some_bins(examples[i]) for i in rng.choice(len(examples), SCENES, replace=False)]
    return jax.tree.map(lambda *a: np.stack(a), *chosen)


def scores(policy, example):
    """In dB: what is left over the scene and over its stretches, and the near voice lost."""
    out = _subbands.cancel(
        policy, example.reference, example.mixture, example.levels, jnp.ones(BINS)
    )
    cleaned, near = out.posterior_error.mT, example.near

    def by_stretch(a, b=None):
        products = (a * (a if b is None else b).conj()).real
        return (products * example.width).reshape(FRAMES // STRETCH, -1).sum(1)

    left, echo, voice = (
        by_stretch(cleaned - near),
        by_stretch(example.mixture - near),
        by_stretch(near),
    )
    # Beyond 40 dB, or 30 dB below the near voice, there is nothing more to be had.
    floor = 1e-4 * echo.mean() + 1e-3 * voice + 1e-5 * voice.mean()
    whole = 10 * jnp.log10((left + floor).sum() / (echo + floor).sum())
    stretches = 10 * jnp.log10((left + floor) / (echo + floor)).mean()
    slack = 0.01 * echo.sum()
    kept = (by_stretch(cleaned, near).sum() + slack) / (voice.sum() + slack)
    return jnp.stack([whole, stretches, 8.7 * (1 - kept)])


def loss(policy, example):
    whole, stretches, lost = found = scores(policy, example)
    return 0.6 * whole + 0.4 * stretches + 3 * lost, found


@jax.jit
def gradient(policy, batch):
    """Each scene's is clipped: one that has forgotten at a bad moment would swamp the rest."""
    slopes, found = jax.vmap(jax.grad(loss, has_aux=True), (None, 0))(policy, batch)
    norms = jax.vmap(optax.tree.norm)(slopes)
    shares = jnp.nan_to_num(1 / jnp.maximum(norms, jnp.nanmedian(norms)))
    return jax.tree.map(lambda a: jnp.tensordot(shares, jnp.nan_to_num(a), 1), slopes), found.mean(
        0
    )


def train(policy, examples, validation, steps, rng, rate):
    schedule = optax.warmup_cosine_decay_schedule(rate / 10, rate, steps // 30, steps, rate / 50)
    optimizer = optax.adam(schedule, b2=0.99)

    @jax.jit
    def update(policy, memory, parts):
        changes, memory = optimizer.update(jax.tree.map(lambda *a: sum(a), *parts), memory)
        return optax.apply_updates(policy, changes), memory

    def on_all_cores(batches):
        pairs = zip(batches, jax.devices() * len(batches), strict=False)
        return jax.device_get([gradient(*jax.device_put((policy, a), core)) for a, core in pairs])

    memory, start = optimizer.init(policy), time.perf_counter()
    for step in range(1, steps + 1):
        parts = [slopes for slopes, _ in on_all_cores([draw(rng, examples) for _ in range(CORES)])]
        policy, memory = update(policy, memory, parts)
        if step % max(steps // 10, 1) == 0:
            whole, stretches, lost = np.mean([found for _, found in on_all_cores(validation)], 0)
            print(
                f"{step} steps, {time.perf_counter() - start:.0f} s. Validation: {-whole:.2f} dB "
                f"less echo, {-stretches:.2f} by stretches, {lost:.2f} of the voice lost.",
                flush=True,
            )
    return policy


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("voices", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--rule", choices=RULES, default="policy")
    parser.add_argument("--steps", type=int, default=2000)
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", CORES)

    voices, rng = read_voices(options.voices), np.random.default_rng(0)
    held_out = len(voices) // 10
    kept = [make_example(rng, voices[:held_out]) for _ in range(100)]
    validation = [draw(rng, kept[i : i + SCENES]) for i in range(0, len(kept), SCENES)]
    examples = [make_example(rng, voices[held_out:]) for _ in range(min(options.steps + 100, 2000))]
    policy = RULES[options.rule](jax.random.key(0))
    rate = 0.015 if options.rule == "policy" else 0.1
    save_policy(options.output, train(policy, examples, validation, options.steps, rng, rate))


if __name__ == "__main__":
    main()

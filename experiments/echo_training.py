"""Train the policy of the subband echo canceller, on simulated calls.

    python experiments/echo_training.py VOICES -o rls_jax/data/echo_policy.npz

VOICES is a folder of speech at 16 kHz, such as 120 speakers of LibriSpeech. A tenth of them are
kept for validation. `--rule fixed` trains the simpler rule that the policy is compared with.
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

from rls_jax.audio import _stft, _subbands
from rls_jax.audio._levels import Frames, Levels
from rls_jax.audio._policy import EchoPolicy, load_policy, save_policy
from rls_jax.audio._signals import as_signal

HOP, TAPS = round(_subbands.HOP * RATE), _subbands.taps_for(_subbands.TAIL)
SECONDS, FRAMES, STRETCH = 6, 361, 19
CORES, SCENES, BINS, KEPT_BINS = 2, 8, 16, 64


class FixedRule(EchoPolicy):
    """The network has no say: a fixed λ, and a fixed recipe for the rows' weights."""

    def __call__(self, memory, heard):
        mute = eqx.tree_at(lambda policy: policy.outlet, self, 0 * self.outlet)
        return EchoPolicy.__call__(mute, memory, heard)


RULES = {"fixed": FixedRule, "policy": EchoPolicy}


class Example(NamedTuple):
    """Some bins of a scene, drawn as the policy's means weigh them."""

    references: _subbands.References
    mixture: np.ndarray
    near: np.ndarray
    noise: np.ndarray
    frequency: np.ndarray
    width: np.ndarray  # How many bins each stands for.
    levels: Frames

    def at(self, bins):
        return Example(*jax.tree.map(lambda a: a[..., bins], self[:-1]), self.levels)


def make_example(rng, voices):
    scene, frames = simulate(rng, voices, SECONDS), np.arange(FRAMES)
    references = _subbands.references(as_signal("", scene.reference), HOP, frames, TAPS)
    parts = scene.mixture, scene.near, scene.noise
    mixture, near, noise = (_stft.analyse(as_signal("", a), HOP, frames) for a in parts)
    frequencies = np.float32(_stft.frequencies(HOP, RATE))
    share = _subbands.shares(frequencies) * (frequencies < rng.choice([4000, 8000], p=[0.15, 0.85]))
    quantiles = (np.arange(KEPT_BINS) + rng.random(KEPT_BINS)) / KEPT_BINS
    bins = np.searchsorted(share.cumsum() / share.sum(), quantiles)
    levels = Levels(1).follow(references.whole[:, TAPS - 1 :], mixture)
    levels = levels._replace(mixture=levels.mixture[0])
    width = (frequencies + 300) / 300
    return Example(references, mixture[0], near[0], noise[0], frequencies, width, levels).at(bins)


def draw(rng, examples):
    def some_bins(example):
        each = KEPT_BINS // BINS
        return example.at(np.arange(0, KEPT_BINS, each) + rng.integers(each, size=BINS))

    chosen = [some_bins(examples[i]) for i in rng.choice(len(examples), SCENES, replace=False)]
    return jax.tree.map(lambda *a: np.stack(a), *chosen)


def scores(policy, example):
    """In dB: what is left over the scene and over its stretches, and the near voice lost.

    The room's noise is wanted too. Otherwise the policy learns to erase it, and soft voices too.
    """
    state, share = _subbands.first_state(policy, 1, TAPS, BINS), jnp.full(BINS, 1 / BINS)
    signals = example.references, example.mixture, example.levels, example.frequency
    cleaned, near = _subbands.cancel(policy, state, *signals, share)[1], example.near
    wanted = near + example.noise

    def by_stretch(a, b=None):
        products = (a * (a if b is None else b).conj()).real
        return (products * example.width).reshape(FRAMES // STRETCH, -1).sum(1)

    left, echo = by_stretch(cleaned - wanted), by_stretch(example.mixture - wanted)
    voice, both = by_stretch(near), by_stretch(wanted)
    # Beyond 40 dB, or 37 dB below what is wanted, there is nothing more to be had.
    floor = 1e-4 * echo.mean() + 2e-4 * both + 1e-5 * both.mean()
    whole = 10 * jnp.log10((left + floor).sum() / (echo + floor).sum())
    stretches = 10 * jnp.log10((left + floor) / (echo + floor)).mean()
    slack = 0.003 * (echo + both).sum()
    kept = (by_stretch(cleaned - example.noise, near).sum() + slack) / (voice.sum() + slack)
    return jnp.stack([whole, stretches, 8.7 * (1 - kept)])


def loss(policy, example):
    whole, stretches, lost = found = scores(policy, example)
    return 0.6 * whole + 0.4 * stretches + 1.5 * lost + 4 * jnp.maximum(lost - 0.3, 0), found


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
    """Yields the policy ten times on the way."""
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
            yield policy


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("voices", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--rule", choices=RULES, default="policy")
    parser.add_argument("--steps", type=int, default=2400)
    parser.add_argument("--start", type=Path, help="a policy to go on from, at a lower rate")
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", CORES)

    voices, rng = read_voices(options.voices), np.random.default_rng(0)
    held_out = len(voices) // 10
    kept = [make_example(rng, voices[:held_out]) for _ in range(12 * SCENES)]
    validation = [draw(rng, kept[i : i + SCENES]) for i in range(0, len(kept), SCENES)]
    examples = [make_example(rng, voices[held_out:]) for _ in range(min(options.steps + 100, 2000))]
    policy = RULES[options.rule](jax.random.key(0))
    rate = 0.015 if options.rule == "policy" else 0.1
    if options.start:
        policy, rate = load_policy(options.start, RULES[options.rule]), rate / 2
    for trained in train(policy, examples, validation, options.steps, rng, rate):
        save_policy(options.output, trained)


if __name__ == "__main__":
    main()

"""How long a policy takes to reach the same loss with a fused kernel and without one."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import print_table
from tasks import switching

import rls_jax as rls

STEPS, CHECK_EVERY = 200, 10
TRAINING, HELD_OUT = (jax.device_put(switching(64, 1000, seed)[:2]) for seed in (0, 1))
OPTIMIZER = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.01))


def loss(policy, data, backend):
    """In decibels."""
    out = rls.run(rls.RLS(inputs=8, forgetting=policy, regularization=1.0), *data, backend=backend)
    return 10 * jnp.log10(jnp.mean(out.error[:, 50:] ** 2))


def train(policy, backend):
    """The seconds since the start, compilation included, and the held-out loss at each."""

    @jax.jit
    def step(policy, memory, data):
        updates, memory = OPTIMIZER.update(jax.grad(loss)(policy, data, backend), memory)
        return optax.apply_updates(policy, updates), memory

    memory, start, kept = OPTIMIZER.init(policy), time.perf_counter(), [(0, policy)]
    for count in range(1, STEPS + 1):
        policy, memory = jax.block_until_ready(step(policy, memory, TRAINING))
        if count % CHECK_EVERY == 0:
            kept.append((time.perf_counter() - start, policy))
    return np.array([(seconds, loss(policy, HELD_OUT, "auto")) for seconds, policy in kept]).T


if __name__ == "__main__":
    backends = "fused", "scan"
    rows = []
    for kind in rls.NeuralForgetting, rls.RecurrentForgetting:
        curves = [train(kind(jax.random.key(0)), backend) for backend in backends]
        goal = max(losses.min() for _, losses in curves)  # The best that both reach.
        ours, theirs = (seconds[np.argmax(losses <= goal)] for seconds, losses in curves)
        losses = f"{curves[0][1, 0]:.2f}", f"{goal:.2f}"
        rows.append(
            [kind.__name__, *losses, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}×"]
        )
    print_table(["policy", "from, dB", "to, dB", *(f'"{b}", s' for b in backends), "ratio"], rows)

"""A sequence layer with learned gates, on in-context regression with switches."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import print_table

import rls_jax as rls

INPUTS, OUTPUTS, LENGTH, STEPS, SEEDS = 8, 4, 128, 1500, 3
TOKEN = 2 * INPUTS + OUTPUTS + 2


def draw(rng, count):
    """A token holds a pair (u, y), the next u and two flags. The task is that u's y, without noise.

    One flag says that the linear map has just been drawn anew, and one that y is noisy.
    """
    u = rng.standard_normal((count, LENGTH + 1, INPUTS))
    switch, noisy = rng.random((2, count, LENGTH, 1)) < np.reshape([1 / 32, 1 / 4], (2, 1, 1, 1))
    maps = rng.standard_normal((count, LENGTH + 1, OUTPUTS, INPUTS)) / np.sqrt(INPUTS)
    maps = maps[np.arange(count)[:, None], switch[..., 0].cumsum(1)]
    y, wanted = ((maps @ a[..., None])[..., 0] for a in (u[:, :-1], u[:, 1:]))
    y += np.where(noisy, 1, 0.2) * rng.standard_normal(y.shape)
    return np.float32(np.concatenate([u[:, :-1], y, u[:, 1:], switch, noisy], -1)), np.float32(
        wanted
    )


def least_squares(kind):
    def recall(keys, values, queries, gates, weights, ridge):
        f = kind(inputs=INPUTS, outputs=OUTPUTS, regularization=ridge)
        out = rls.run(f, keys, values, query=queries, forgetting=gates, sample_weight=weights)
        return out.query_prediction

    return recall


def gated_delta_rule(keys, values, queries, gates, weights, _):
    """That of Gated DeltaNet (Yang, Kautz and Hatamizadeh, 2025), with a step of weight/‖key‖²."""

    def step(memory, token):
        key, value, query, gate, weight = token
        memory = gate * memory
        memory += weight / (key @ key + 1e-6) * jnp.outer(value - memory @ key, key)
        return memory, memory @ query

    tokens = keys, values, queries, gates, weights
    return jax.lax.scan(step, jnp.zeros((OUTPUTS, INPUTS)), tokens)[1]


class Layer(eqx.Module):
    project: eqx.nn.Linear
    read_out: eqx.nn.Linear
    log_ridge: jax.Array
    logit: jax.Array
    recall: object = eqx.field(static=True)
    gated: bool = eqx.field(static=True)

    def __init__(self, recall, gated, key):
        first, second = jax.random.split(key)
        self.project = eqx.nn.Linear(TOKEN, TOKEN, use_bias=False, key=first)
        self.read_out = eqx.nn.Linear(OUTPUTS, OUTPUTS, use_bias=False, key=second)
        self.log_ridge, self.logit = jnp.zeros(()), jnp.array([3.0, 0.0])
        self.recall, self.gated = recall, gated

    def __call__(self, tokens):
        ends = np.cumsum([INPUTS, OUTPUTS, INPUTS])
        keys, values, queries, logits = jnp.split(jax.vmap(self.project)(tokens), ends, -1)
        gates, weights = jax.nn.sigmoid(self.logit + 4 * logits * jnp.array([self.gated, 1])).T
        answers = self.recall(keys, values, queries, gates, weights, jnp.exp(self.log_ridge))
        return jax.vmap(self.read_out)(answers)


@eqx.filter_jit
def squared_error(layer, tokens, wanted):
    return jnp.mean((jax.vmap(layer)(tokens) - wanted) ** 2)


optimizer = optax.chain(
    optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
)


@eqx.filter_jit
def improve(layer, memory, tokens, wanted):
    changes, memory = optimizer.update(
        eqx.filter_grad(squared_error)(layer, tokens, wanted), memory
    )
    return eqx.apply_updates(layer, changes), memory


def trained(recall, gated, seed):
    rng, layer = np.random.default_rng(seed), Layer(recall, gated, jax.random.key(seed))
    memory = optimizer.init(layer)
    for _ in range(STEPS):
        layer, memory = improve(layer, memory, *draw(rng, 16))
    return layer


if __name__ == "__main__":
    test, lasting = draw(np.random.default_rng(SEEDS), 1024), least_squares(rls.RidgeRLS)
    rows = []
    for name, recall, gated in [
        ("`RidgeRLS`, a learned gate", lasting, True),
        ("`RidgeRLS`, one learned λ", lasting, False),
        ("`RLS`, whose ridge fades", least_squares(rls.RLS), True),
        ("a gated delta rule", gated_delta_rule, True),
    ]:
        errors = np.array([squared_error(trained(recall, gated, s), *test) for s in range(SEEDS)])
        rows.append([name, f"{errors.mean():.3f}", f"{errors.min():.3f} to {errors.max():.3f}"])
    rows.append(["(answering zero)", f"{np.mean(test[1] ** 2):.3f}", ""])
    print_table(["layer", "squared error on unseen sequences", "over the seeds"], rows)

"""A network trained through the filter learns features in which a drifting map is linear."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import decibels, print_table, save_figure

import rls_jax as rls

FEATURES, START, STEPS = 6, 50, 600


def draw(rng, channels, samples=400):
    """Each channel mixes the same nonlinear functions with drifting weights of its own."""
    u = rng.uniform(-2, 2, (channels, samples, 2))
    hidden = np.stack([np.sin(2 * u[..., 0]), u.prod(-1) / 2, abs(u[..., 1]) - 1], -1)
    weights = rng.standard_normal((channels, 1, 3)) + 0.005 * rng.standard_normal(
        hidden.shape
    ).cumsum(1)
    d = (hidden * weights).sum(-1) + 0.05 * rng.standard_normal((channels, samples))
    return np.float32(u), np.float32(d)


def errors(model, u, d):
    encoder, logit = model
    features = jax.vmap(jax.vmap(encoder))(u)
    f = rls.RLS(inputs=features.shape[-1], forgetting=jax.nn.sigmoid(logit), regularization=0.01)
    return rls.run(f, features, d).error[:, START:]


optimizer = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))


@eqx.filter_jit
def train(model, memory, u, d):
    loss, gradient = eqx.filter_value_and_grad(lambda m: jnp.log(jnp.mean(errors(m, u, d) ** 2)))(
        model
    )
    changes, memory = optimizer.update(gradient, memory)
    return eqx.apply_updates(model, changes), memory, loss


rng = np.random.default_rng(0)
network = eqx.nn.MLP(2, FEATURES, 32, 2, activation=jax.nn.gelu, key=jax.random.key(0))
model = untrained = network, jnp.array(4.0)
memory, curve = optimizer.init(eqx.filter(model, eqx.is_array)), []
for _ in range(STEPS):
    model, memory, loss = train(model, memory, *draw(rng, 32))
    curve.append(10 * float(loss) / np.log(10))

test = draw(rng, 256)
models = {
    "the raw inputs": (lambda u: u, untrained[1]),
    "an untrained network": untrained,
    "the trained network": model,
}
rows = [
    [name, f"{jax.nn.sigmoid(m[1]):.3f}", f"{decibels(errors(m, *test)):.1f}"]
    for name, m in models.items()
]
print_table(
    ["RLS on", "λ", "error on unseen channels, dB"],
    [*rows, ["(the noise)", "", f"{decibels(0.05):.1f}"]],
)

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
axes.plot(curve, label="training error")
axes.axhline(decibels(0.05), color="gray", label="noise")
axes.set(xlabel="step", ylabel="dB", ylim=(-28, None))
axes.legend()
save_figure(figure, "encoder")

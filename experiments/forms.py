"""Each hand-written form, and each option of the C++, against the kernel compiled from `step`.

A form stays only while it is more than 1.5 times as fast as that at some size that people use.
Arguments select the rows whose names contain them.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_of_seven

import rls_jax as rls

# Channels, samples and weights.
MANY, ONE, LONG = (256, 1024, 16), (1, 32768, 16), (1, 8192, 48)


def each(value, size):
    return rls.PerWeight(np.full(size, value))


def steered(size):
    return with_prior(forgetting=rls.NeuralForgetting(jax.random.key(0), every=16))(size)


def with_prior(**options):
    return lambda n: rls.RLS(taps=n, regularization=1.0, **options)


# The filter for n weights, the back end, and what else `run` is given.
FORMS = {
    "RLS": (with_prior(), "native", ""),
    "RLS, the limiter": (lambda n: rls.RLS(taps=n), "native", ""),
    "RLS, PerWeight": (lambda n: with_prior(forgetting=each(0.99, n))(n), "native", ""),
    "RLS, regularization_floor": (with_prior(regularization_floor=0.1), "native", ""),
    "RLS, horizon": (with_prior(horizon=24), "native", ""),
    "RLS, outputs": (with_prior(outputs=8), "native", ""),
    "RLS, elapse": (with_prior(gaps="elapse"), "native", ""),
    "RLS, sample_weight": (with_prior(), "native", "sample_weight"),
    "RLS, a factor for each sample": (with_prior(), "native", "forgetting"),
    "RLS, query": (with_prior(), "native", "query"),
    "RLS, history": (with_prior(), "native", "history"),
    "RLS, dual numbers": (with_prior(), "native", "tangent"),
    "RLS, targets of one x": (with_prior(), "native", "shared"),
    "RLS, a policy with every=16": (steered, "native", ""),
    "LatticeRLS": (lambda n: rls.LatticeRLS(taps=n), "native", ""),
    "RidgeRLS": (lambda n: rls.RidgeRLS(taps=n), "native", ""),
    "Kalman": (lambda n: rls.Kalman(taps=n), "native", ""),
    "LMS": (lambda n: rls.LMS(taps=n), "native", ""),
    "NLMS": (lambda n: rls.NLMS(taps=n), "native", ""),
    "ConventionalRLS, horizon from a plain run": (
        lambda n: rls.ConventionalRLS(taps=n, horizon=240),
        "auto",
        "",
    ),
    "the systolic array": (with_prior(), "scan", ""),
    "RidgeRLS in chunks": (lambda n: rls.RidgeRLS(taps=n), "scan", ""),
    "RLS in chunks of time": (with_prior(), "parallel", ""),
}


def loss(filter, x, d, arrays, backend, history):
    out = rls.run(filter, x, d, **arrays, history=history, backend=backend)
    read = jax.tree.leaves((out.error, out.query_prediction, out.history))
    return sum(jnp.sum(a**2) for a in read), read


def programs(backend, option):
    value = functools.partial(loss, backend=backend, history=1 if option == "history" else None)
    if option == "tangent":
        return {"tangent": lambda f, *a: jax.jvp(lambda f: value(f, *a)[1], (f,), (f,))[1]}
    return {
        "run": lambda *a: value(*a)[1],
        "gradient": jax.grad(lambda *a: value(*a)[0]),
    }


def ratio(ours, fused, arguments):
    slow, fast = best_of_seven(*(functools.partial(jax.jit(f), *arguments) for f in (fused, ours)))
    return slow.seconds / fast.seconds


def cell(make, backend, option, channels, samples, size):
    filter, rng = make(size), np.random.default_rng(0)
    x = rng.standard_normal((channels, samples), np.float32)
    d = rng.standard_normal(x.shape + filter.weights_shape[:-1], np.float32)
    arrays = {option: np.full_like(x, 0.99)} if option in ("sample_weight", "forgetting") else {}
    if option == "query":
        arrays[option] = rng.standard_normal((*x.shape, size), np.float32)
    arguments = jax.device_put((filter, x[:1] if option == "shared" else x, d, arrays))
    ours, fused = programs(backend, option), programs("fused", option)
    try:
        return "; ".join(f"{ratio(ours[name], fused[name], arguments):.2g}" for name in ours)
    except ValueError as error:
        if "operations" not in str(error):
            raise
        return "too large to fuse"


def main():
    sizes = MANY, ONE, LONG
    print("| times as fast: run; gradient |", *(f"{c} × {n} taps |" for c, _, n in sizes))
    print("| --- " * (len(sizes) + 1) + "|")
    for name, form in FORMS.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            print(f"| {name} |", *(f"{cell(*form, *size)} |" for size in sizes), flush=True)


if __name__ == "__main__":
    main()

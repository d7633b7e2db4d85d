import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls

from ..cases import needs_native
from ..oracles import assert_close, normal_equations, regressors, system


def both(filter, x, d, **options):
    return [rls.run(filter, x, d, backend=name, **options) for name in ("parallel", "reference")]


def assert_same(parallel, reference):
    def readings(out):
        # At a row that brings a new direction, only the guard keeps the variance finite, and it
        # decides the prediction.
        signals = np.where(reference.variance > 1e8, 0, [out.prediction, out.error])
        signals = *signals, out.posterior_error, 1 / out.variance
        return *signals, out.weights, out.covariance, out.state.line, out.state.gap, out.guarded

    assert_close(readings(parallel), readings(reference))


@pytest.mark.parametrize(
    ("filter", "samples", "dtype"),
    [
        (rls.RLS(taps=5, forgetting=0.99), 1009, np.float64),
        (rls.RLS(inputs=3, forgetting=np.array([[1.0], [0.7]])), 777, np.complex128),
        (rls.RLS(taps=4), 9, np.float64),
    ],
)
def test_equals_the_reference(filter, samples, dtype):
    assert_same(*both(filter, *system(filter, samples, dtype, (3,))))


def test_equals_the_normal_equations():
    f = rls.RLS(taps=5, forgetting=0.99, regularization=2.0)
    x, d = system(f, 1009)
    expected = normal_equations(regressors(x, 5), d, 0.99, 2.0)
    assert_close(rls.run(f, x, d, backend="parallel").prediction, expected.prediction)


def test_with_a_carried_state_gaps_silence_and_changing_factors():
    f = rls.RLS(taps=3, inputs=2)
    x, d = system(f, 1400, channels=(4,))
    factors = np.random.default_rng(0).uniform(0.9, 1, d.shape)
    x[0, [699, 720, 900], 1], d[0, 1000:1100], d[0, 1380:] = np.nan, np.nan, np.nan
    x[1, :150], x[1, 500:1100] = 0, 0  # A silence that the past outlasts only by being held.
    x[2, :260, 1], d[2, :30] = 0, np.nan  # A signal that sets in late.
    x[3, 1300:] = 0
    states = [None, None]
    for part in slice(700), slice(700, None):
        outs = [
            rls.run(
                f, x[:, part], d[:, part], state=state, forgetting=factors[:, part], backend=name
            )
            for name, state in zip(("parallel", "reference"), states, strict=True)
        ]
        states = [out.state for out in outs]
        assert_same(*outs)
    assert_close(states[0].core.faded, states[1].core.faded)


def test_gradients_equal_the_sequential_ones():
    x, d = system(rls.RLS(taps=3), 200, np.complex128)
    d[50], x[100:130], x[160:] = np.nan, 0, np.sign(x[160:].real)  # Dependent rows, too.

    def loss(f, x, d, backend):
        out = rls.run(f, x, d, backend=backend)
        return jnp.nansum(out.error.real**2 + out.variance) + out.weights.imag.sum()

    f = rls.RLS(taps=3, forgetting=0.95, regularization=0.5)
    for arguments in (0, 2), 1:
        gradient = jax.jit(jax.grad(loss, arguments), static_argnums=3)
        assert_close(gradient(f, x, d, "parallel"), gradient(f, x, d, "auto"), 1e-6)


@needs_native
def test_on_a_cpu_auto_leaves_one_long_stream_to_the_kernel():
    x = jax.ShapeDtypeStruct((2**22,), jnp.float32)
    program = jax.jit(lambda x: rls.run(rls.RLS(taps=4), x, x).error).lower(x)
    assert program.as_text().count("@rls_jax_solve") == 1


@pytest.mark.parametrize(
    ("filter", "reason"),
    [
        (rls.LatticeRLS(taps=2), "for `RLS`"),
        (rls.RLS(taps=2, regularization_floor=1.0), "regularization_floor"),
        (rls.RLS(taps=2, forgetting=rls.GradientForgetting()), "policy"),
    ],
)
def test_says_why_not(filter, reason):
    with pytest.raises(ValueError, match=reason):
        rls.run(filter, np.ones(50), np.ones(50), backend="parallel")

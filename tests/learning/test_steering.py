"""What a policy sees and may answer, on `step` and around the kernel."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls

from ..cases import NATIVE, needs_native
from ..oracles import assert_close, regressors, system

both = pytest.mark.parametrize("backend", ["scan", NATIVE])


class Curious(rls.ForgettingPolicy):
    """Its answers depend on all that it can see."""

    gain: float = 0.3
    every: int = eqx.field(static=True, default=1)

    def init(self, dtype):
        return jnp.zeros((), dtype), rls.Decision(rls.PerWeight(jnp.full(3, 0.9, dtype)), 1.0)

    def step(self, mean, seen):
        mean = 0.5 * mean + abs(seen.error) ** 2 / seen.variance + seen.context.sum()
        size = abs(seen.regressor) ** 2 + abs(seen.d * seen.prediction + 1) * seen.sample_weight
        factors = 0.8 + 0.2 / (1 + self.gain * size)
        return mean, rls.Decision(rls.PerWeight(factors), 1 / (1 + self.gain * mean * seen.weight))


class Told(rls.ForgettingPolicy):
    """It answers with its context."""

    every: int = eqx.field(static=True, default=1)

    def init(self, dtype):
        return (), rls.Decision(0.9, 1.0)

    def step(self, state, seen):
        return state, rls.Decision(*seen.context)


def scene(samples=45, dtype=np.float64):
    x, d = system(rls.RLS(taps=3), samples, dtype, (2,))
    x[0, 9], d[1, 20:25] = np.nan, np.nan
    rng = np.random.default_rng(0)
    return x, d, rng.uniform(-0.1, 2, d.shape).clip(0), rng.random((*d.shape, 2))


@both
def test_answers_are_the_factors_and_weights_of_least_squares(backend):
    x, d, weights, context = scene()
    context[:, 30, 1] = 0
    f = rls.RLS(taps=3, forgetting=Told(), regularization=0.1)
    out = rls.run(f, x, d, sample_weight=weights, context=context / 2 + [0.5, 0], backend=backend)
    asked = np.isfinite(out.error) & (weights > 0)
    assert_close(out.row_weight[asked], context[asked][:, 1] / 2)
    replay = {"forgetting": out.forgetting, "sample_weight": weights * out.row_weight}
    plain = rls.run(f, x, d, backend=backend, **replay)
    assert_close((out.error, out.posterior_error), (plain.error, plain.posterior_error))
    assert np.isfinite(out.variance[asked]).all()


@both
def test_nothing_that_is_reported_for_a_sample_depends_on_its_target(backend):
    x, d, _, context = scene(dtype=np.complex128)
    f, options = rls.RLS(taps=3, forgetting=Curious()), {"context": context, "backend": backend}
    out = rls.run(f, x, d, **options)
    changed = rls.run(f, x, np.where(np.arange(45) < 30, d, 1e4), **options)
    assert out.forgetting.shape == (2, 45, 3)
    assert (changed.row_weight[:, 30] < 1e-3 * out.row_weight[:, 30]).all()
    np.testing.assert_array_equal(changed.prediction[:, :31], out.prediction[:, :31])
    np.testing.assert_array_equal(changed.variance[:, :31], out.variance[:, :31])


def test_a_policy_sees_the_row():
    class Recorder(rls.ForgettingPolicy):
        def init(self, dtype):
            return jnp.zeros(6, dtype), 0.9

        def step(self, _, seen):
            error, _, forgetting, _ = seen
            assert len(jax.tree.leaves(seen)) == 4
            others = jnp.stack([seen.d, seen.prediction + error, seen.context])
            return jnp.concatenate([seen.regressor, others]), forgetting

    f = rls.RLS(taps=3, forgetting=Recorder())
    x, d = system(f, 10)
    own = rls.run(f, x, d, context=np.arange(10.0)).state.policy.own
    assert_close(own, np.r_[regressors(x, 3)[-1], d[-1], d[-1], 9])
    with pytest.raises(AttributeError, match="no `context` was given"):
        rls.run(f, x, d)
    with pytest.raises(ValueError, match="`context` is for a forgetting policy"):
        rls.run(rls.RLS(taps=3), x, d, context=d)


@both
def test_an_answer_sums_up_k_samples_and_holds_for_the_next_k(backend):
    policy = type("Slow", (rls.FortescueForgetting,), {"every": 5})(information=10.0)
    f = rls.RLS(taps=3, forgetting=policy, regularization=1.0)
    x, d = system(f, 40)
    out = rls.run(f, x, d, backend=backend)
    misfit = np.reshape(out.recursive_residuals**2, (8, 5)).mean(1)
    assert_close(out.forgetting, np.repeat(np.r_[1, 1 - misfit[:-1] / 10], 5))
    assert_close(out.variance, rls.run(f, x, d, forgetting=out.forgetting).variance)


@needs_native
@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.slow
def test_the_loop_around_the_kernel_equals_step(every):
    x, d, weights, context = scene()

    def loss(policy, x, backend):
        f, state, outs = rls.RLS(taps=3, forgetting=policy), None, []
        for part in slice(10), slice(10, None):
            series = {"sample_weight": weights[:, part], "context": context[:, part]}
            outs.append(rls.run(f, x[:, part], d[:, part], state=state, backend=backend, **series))
            state = outs[-1].state
        return (jnp.nan_to_num(outs[1].recursive_residuals) ** 2).sum(), outs

    evaluate = jax.jit(jax.grad(loss, (0, 1), has_aux=True), static_argnums=2)
    assert_close(
        *(evaluate(Curious(every=every), x, backend) for backend in ("native", "reference"))
    )


@needs_native
@pytest.mark.parametrize(("kind", "every"), [(rls.RLS, 1), (rls.RLS, 4), (rls.LatticeRLS, 4)])
def test_a_stream_with_slopes_goes_on_between_answers(kind, every):
    x, d, *_ = scene()
    policy = type("Slow", (rls.GradientForgetting,), {"every": every})(step_size=0.3)
    f = kind(taps=3, forgetting=policy)
    whole = rls.run(f, x, d, backend="scan")
    outs = list(rls.stream(f, x, d, block=7, backend="native"))
    assert np.ptp(whole.forgetting) > 1e-3
    assert_close(np.hstack([out.forgetting for out in outs]), whole.forgetting)
    assert_close(np.hstack([out.recursive_residuals for out in outs]), whole.recursive_residuals)
    assert_close(outs[-1].state, whole.state)


def test_context_follows_the_axis_the_blocks_and_the_history():
    x, d, _, context = scene(31)
    f = rls.RLS(taps=3, forgetting=Curious())
    out = rls.run(f, x, d, context=context[0], history=7)
    turned = rls.run(f, x.T, d.T, context=context[0, :, None], axis=0)
    assert_close(turned.forgetting.swapaxes(0, 1), out.forgetting)
    # Blocks as long as the features must not be taken for channels.
    blocks = rls.stream(f, x, d, context=context[0], block=2)
    assert_close(np.hstack([block.forgetting for block in blocks]), out.forgetting)


class Pooled(rls.ForgettingPolicy):
    axis_names: tuple = eqx.field(static=True, default=("bins",))

    def init(self, dtype):
        return (), 1.0

    def step(self, state, seen):
        return state, 1 / (1 + jax.lax.pmean(seen.error**2, "bins"))


@both
def test_a_policy_pools_over_a_named_axis(backend):
    f = rls.RLS(taps=3, forgetting=Pooled())
    x, d = system(f, 20, channels=(2, 4))
    out = rls.run(f, x, d, backend=backend)
    assert_close(out.forgetting, np.repeat(1 / (1 + (out.error**2).mean(1, keepdims=True)), 4, 1))
    unnamed = rls.RLS(taps=3, forgetting=Pooled(()))
    mapped = jax.vmap(lambda x, d: rls.run(unnamed, x, d, backend=backend), 1, 1, "bins")
    assert_close(mapped(x, d).error, out.error)
    with pytest.raises(ValueError, match="names the channel axes"):
        rls.run(f, x[0, 0], d[0, 0])


@pytest.mark.parametrize(
    ("kind", "first", "later", "message"),
    [
        (rls.RLS, 0.9, rls.Decision(0.9, 1.0), "another form than its `init`"),
        (rls.RLS, 0.9, rls.PerWeight([0.9] * 3), "another form than its `init`"),
        (rls.RLS, (0.9, 1.0), 0.9, "answer with a `Decision`"),
        (rls.LatticeRLS, rls.PerWeight([0.9] * 3), 0.9, "takes only one"),
        (rls.LatticeRLS, rls.Decision(0.9, 1.0), 0.9, "cannot weigh its rows"),
    ],
)
def test_refuses_answers_that_it_cannot_follow(kind, first, later, message):
    class Odd(rls.ForgettingPolicy):
        def init(self, dtype):
            return (), first

        def step(self, state, seen):
            return state, later

    with pytest.raises((TypeError, ValueError), match=message):
        rls.run(kind(taps=3, forgetting=Odd()), np.ones(5), np.ones(5))

"""The branches and the choices that an accelerator takes, run on whatever device there is."""

import jax
import numpy as np
import pytest

import rls_jax as rls
from rls_jax import _machine
from rls_jax._backends.native import primitives
from rls_jax._backends.native.definition import Target

from .. import test_contract, test_transformations
from ..cases import CASES
from ..filters import test_guard, test_ridge
from ..oracles import assert_close, system

# On a CPU these branches make batched LAPACK calls. With several threads each waits for the others,
# so two at once can hang on two cores. With one thread, none waits.
pytestmark = pytest.mark.one_thread
EVERY_CASE = pytest.mark.parametrize("case", CASES, ids=lambda case: type(case.filter).__name__)


@pytest.fixture(scope="module", autouse=True)
def as_on_an_accelerator():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", lambda *a, default, **_: default(*a))
        patch.setattr(_machine, "computes_on_cpu", lambda: False)
        patch.setattr(_machine, "computes_on_cuda", lambda: False)
        patch.setattr(_machine, "is_on_cpu", lambda _: False)
        patch.setattr(primitives, "solve", lambda a, plainly, *_, **__: plainly(a, Target(False)))
        jax.clear_caches()
        yield
    jax.clear_caches()


@EVERY_CASE
def test_the_contract(case):
    backend = "scan" if isinstance(case.filter, rls.SlidingWindowRLS) else "auto"
    test_contract.test_equals_its_oracle_from_the_first_sample(case, backend, wide=True)
    test_contract.test_unknown_bad_values_show_in_the_status(case, backend)
    test_contract.test_predict_and_step_work_in_a_users_scan(case)


@pytest.mark.parametrize("kind", [rls.RLS, rls.RidgeRLS])
def test_the_derivatives_of_a_step(kind):
    subject = test_transformations.running(kind(taps=2, regularization=0.5), "reference")
    test_transformations.assert_contract(subject, [[], [test_transformations.reverse], []])


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(
    ("kind", "backend"), [(rls.RLS, "auto"), (rls.RLS, "scan"), (rls.LatticeRLS, "auto")]
)
def test_hard_signals(kind, backend):
    # A chunk that begins within the first rows of an onset would count a few of them as guarded.
    test_guard.test_float32_stays_at_the_noise_floor(kind, backend, 50_000)


@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_a_ridge_that_float32_loses(backend):
    test_ridge.test_a_ridge_that_float32_loses_stays_finite_and_is_told(backend)


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_a_ridge_stays_finite_where_rounding_leaves_no_cholesky_factor(backend):
    x = (1000 * np.sin(0.1 * np.arange(300_000))).astype(np.float32)
    out = rls.run(rls.RidgeRLS(taps=4, forgetting=1), x, x / 2, backend=backend)
    assert out.guarded > 0
    # So many rows are more than float32 can sum, on a CPU too. The filter still helps at each.
    assert np.abs(out.error[100:]).max() < np.abs(x / 2).max()


def test_checks_leave_large_arrays_on_their_device(monkeypatch):
    f = rls.Kalman(inputs=2)
    x, d = system(f, 200, channels=(3,))
    d[1, 50] = np.nan
    x, d, ones = jax.device_put((x, d, np.ones(d.shape)))
    to_numpy = np.asarray

    def small_only(a, *others, **options):
        assert not (isinstance(a, jax.Array) and a.size >= d.size)
        return to_numpy(a, *others, **options)

    with monkeypatch.context() as patch:
        patch.setattr(np, "asarray", small_only)
        with pytest.warns(UserWarning, match="Data follow missing rows"):
            rls.run(f, x, d, sample_weight=ones)
        out = rls.run(rls.RLS(inputs=2), x, d, forgetting=ones)
        with pytest.raises(ValueError, match=r"is -1.0 at \(2, 7\)"):
            rls.run(rls.RLS(inputs=2), x, d, forgetting=ones.at[2, 7].set(-1))
        with pytest.raises(ValueError, match="sample 7 of channel 2"):
            rls.run(rls.RLS(inputs=2), x, d.at[2, 7].set(np.inf), forgetting=ones)
    assert_close(out.error, rls.run(rls.RLS(inputs=2, forgetting=1), x, d).error)


def test_audio_multiplies_in_full_precision(monkeypatch):
    precisions, bind = set(), jax.lax.dot_general_p.bind

    def spy(*operands, **params):
        precisions.add(params["precision"])
        return bind(*operands, **params)

    monkeypatch.setattr(jax.lax.dot_general_p, "bind", spy)
    far, noise = 0.1 * np.random.default_rng(0).standard_normal((2, 8000))
    rls.audio.cancel_echo(far, far / 2 + noise / 10, 16000)
    rls.audio.dereverberate(np.stack([far, noise]), 16000)
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}

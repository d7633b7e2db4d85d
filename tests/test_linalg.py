"""The factorizations for a CPU, and that no program makes a batched LAPACK call there."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls
from rls_jax._linalg import invert_upper, qr

from .oracles import assert_close, draw


@pytest.mark.parametrize("columns", [5, 70])
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_qr_and_the_inverse_at_the_ends_of_float32(columns, unit):
    a = draw(np.random.default_rng(0), (2, 100, columns), np.complex64) * np.float32(unit)
    a[1, :, 2] = 0
    basis, upper = map(np.asarray, jax.jit(jax.vmap(qr))(a))
    assert_close(basis @ upper, a, 1e-5)
    assert_close(basis.conj().mT @ basis, np.broadcast_to(np.eye(columns), upper.shape), 1e-5)
    assert not np.tril(upper, -1).any()
    assert not np.diagonal(upper, 0, 1, 2).imag.any()
    assert_close(invert_upper(upper[0]), np.linalg.inv(upper[0].astype(complex)), 1e-5)


def readings(f):
    def read(x):
        out = rls.run(f, x, x, backend="parallel" if type(f) is rls.RLS else "auto")
        return out.error.sum() + out.standard_errors.sum()

    return read


PROGRAMS = {
    "window": readings(rls.SlidingWindowRLS(taps=3, window=20)),
    "wide window": readings(rls.SlidingWindowRLS(taps=70, window=80)),
    "ridge": lambda x: rls.run(rls.RidgeRLS(taps=3), x, x, backend="scan").weights.sum(),
    "transition": readings(rls.Kalman(taps=2, transition=np.eye(2))),
    "parallel": readings(rls.RLS(taps=2)),
    "smoother": lambda x: rls.smooth(rls.Kalman(taps=2), x, x).standard_errors.sum(),
    "least_squares": lambda x: rls.least_squares(x, x, taps=3).weights.sum(),
    "wiener": lambda x: rls.wiener(x[:3], x[3:6]).weights.sum(),
    "steepest_descent": lambda x: rls.steepest_descent(x[:3], x[3:6]).step_bound,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_no_lapack_call_is_batched(name):
    program = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(PROGRAMS[name]))))
    text = program.trace(jnp.ones((2, 3, 100))).lower(lowering_platforms=("cpu",)).as_text()
    calls = re.findall(r"custom_call @lapack.*", text)
    assert all('num_batch_dims = "0"' in call for call in calls)
    assert bool(calls) == (name not in ("window", "ridge", "transition", "parallel", "smoother"))


@pytest.mark.slow
def test_as_many_threads_as_cores_all_return():
    program = """
import os, numpy as np, rls_jax as rls
from concurrent.futures import ThreadPoolExecutor, wait
x, cores = np.random.default_rng(0).standard_normal((64, 500), "f"), os.cpu_count()
jobs = [
    lambda: rls.run(rls.SlidingWindowRLS(taps=16, window=250), x, x).error.block_until_ready(),
    lambda: rls.least_squares(x, x, taps=16).weights.block_until_ready(),
]
pool = ThreadPoolExecutor(min(2 * cores, 16))
for job in jobs:
    job()
    if wait([pool.submit(job) for _ in range(32)], 100).not_done:
        os._exit(1)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)

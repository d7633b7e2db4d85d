"""Living without the kernels."""

import numpy as np
import pytest

import rls_jax as rls
from rls_jax._backends import choice
from rls_jax._backends.native import library

from ..cases import needs_native
from ..oracles import assert_close, system

pytestmark = needs_native


@pytest.fixture
def without_kernels(monkeypatch, tmp_path):
    monkeypatch.setenv("RLS_JAX_KERNELS", str(tmp_path / "kernels.so"))
    monkeypatch.setattr(library, "load", library.load.__wrapped__)
    choice._tell_once.cache_clear()
    return tmp_path / "kernels.so"


@pytest.mark.parametrize(("taps", "reason"), [(2, "were not built"), (3, "do not load")])
def test_the_scan_takes_over_and_the_user_is_told_once(without_kernels, taps, reason):
    if reason == "do not load":
        without_kernels.write_text("not a library")
    f = rls.RLS(taps=taps)
    x, d = system(f, 20)
    with pytest.warns(RuntimeWarning, match=reason) as caught:
        outs = [rls.run(f, x[:n], d[:n]) for n in (10, 20)]
    assert len(caught) == 1
    assert_close(outs[1].error, rls.run(f, x, d, backend="scan").error)
    assert rls.native_instruction_set() is None
    with pytest.raises(ValueError, match=reason):
        rls.run(f, np.ones(3), np.ones(3), backend="native")


def test_kernels_for_a_newer_jaxlib_are_not_loaded():
    with pytest.raises(RuntimeError, match="built for XLA's interface"):
        library._check_version((0, 999))

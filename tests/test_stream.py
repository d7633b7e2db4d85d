import jax
import numpy as np
import pytest

import rls_jax as rls

from .cases import NATIVE
from .oracles import assert_close, system


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
@pytest.mark.parametrize(
    "filter", [rls.RLS(taps=3, inputs=2), rls.LatticeRLS(taps=3)], ids=lambda f: f.name
)
def test_equals_one_run_and_compiles_nothing_after_the_first_block(
    filter, backend, tmp_path, caplog
):
    x, d = system(filter, 250, channels=(2,))
    np.save(tmp_path / "x.npy", x)
    blocks = rls.stream(
        filter, np.load(tmp_path / "x.npy", mmap_mode="r"), d, block=100, backend=backend
    )
    outs = [next(blocks)]
    with jax.log_compiles():
        outs += blocks
    assert "Compiling" not in caplog.text
    whole = rls.run(filter, x, d, backend=backend)
    assert_close(
        (np.hstack([out.error for out in outs]), outs[-1].state), (whole.error, whole.state), 1e-12
    )


def test_iterators_of_uneven_blocks_with_time_first():
    f = rls.RLS(taps=3, forgetting=rls.FortescueForgetting(information=1.0))
    x, d = (a.T for a in system(f, 100, channels=(2,)))
    cuts = [30, 31, 31, 50, 80]
    outs = list(rls.stream(f, iter(np.split(x, cuts)), iter(np.split(d, cuts)), axis=0))
    whole = rls.run(f, x, d, axis=0)
    assert_close(np.vstack([out.error for out in outs]), whole.error)
    assert_close(np.vstack([out.forgetting for out in outs]), whole.forgetting)


def test_refusals():
    f, x = rls.RLS(taps=3), np.ones(250)
    with pytest.raises(ValueError, match="250 samples and `d` has 200"):
        rls.stream(f, x, x[:200])
    with pytest.raises(ValueError, match="`d` ended after 1 blocks"):
        list(rls.stream(f, iter([x, x]), iter([x])))
    with pytest.raises(TypeError, match="both"):
        rls.stream(f, iter([x]), x)
    with pytest.raises(ValueError, match="at sample 220"):
        list(rls.stream(f, x, np.where(np.arange(250) == 220, np.inf, x), block=100))

"""Living without the kernels."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import rls_jax as rls
from rls_jax._backends import select
from rls_jax._backends.native import library

from ..cases import needs_native
from ..oracles import assert_close, system

pytestmark = needs_native


@pytest.fixture
def without_kernels(monkeypatch, tmp_path):
    monkeypatch.setenv("RLS_JAX_KERNELS", str(tmp_path / "kernels.so"))
    monkeypatch.setattr(library, "load", library.load.__wrapped__)
    select._tell_once.cache_clear()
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


def test_a_build_for_wider_instructions_falls_back_and_names_the_switch():
    script = (
        "import rls_jax as r; r.run(r.LMS(taps=1), [1.0], [2.0]); print(r.native_instruction_set())"
    )
    environment = os.environ | {"RLS_JAX_INSTRUCTION_SET": "baseline"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    # A wheel has the baseline, and so has a build on a processor with nothing wider.
    assert done.stdout in ("None\n", "baseline\n")
    assert ("RLS_HOST_ONLY=OFF" in done.stderr) == (done.stdout == "None\n")


def test_a_handler_that_xla_refuses_leaves_jax_working(tmp_path):
    source, header = tmp_path / "future.cc", f"{jax.ffi.include_dir()}/xla/ffi/api/c_api.h"
    source.write_text(f"""
#include "{header}"
extern "C" const char* rls_jax_instruction_set() {{ return "baseline"; }}
extern "C" void rls_jax_use_cores(int) {{}}
extern "C" XLA_FFI_Error* rls_jax_solve(XLA_FFI_CallFrame* frame) {{
  auto* asked = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start);
  asked->metadata->api_version = {{XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, 0, 999}};
  return nullptr;
}}
extern "C" XLA_FFI_Error* rls_jax_fit_windows(XLA_FFI_CallFrame* frame) {{
  return rls_jax_solve(frame);
}}""")
    subprocess.run(["c++", "-shared", "-fPIC", source, "-o", tmp_path / "future.so"], check=True)
    script = "import rls_jax as r; print(r.run(r.LMS(taps=1), [1.0, 1], [2.0, 2]).error[0])"
    environment = os.environ | {"RLS_JAX_KERNELS": str(tmp_path / "future.so")}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    assert done.stdout == "2.0\n"
    assert "do not load" in done.stderr

"""The manual's examples run, the API page is complete, imports point one way, constants agree."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls
import rls_jax.audio
import rls_jax.plot

ROOT = Path(__file__).parents[1]
PUBLIC = {name: getattr(rls, name) for name in rls.__all__}
PUBLIC |= {f"plot.{name}": getattr(rls.plot, name) for name in rls.plot.__all__}
PUBLIC |= {f"audio.{name}": getattr(rls.audio, name) for name in rls.audio.__all__}


def examples(text):
    return "\n".join(map(textwrap.dedent, re.findall(r"```python\n(.*?)```", text, re.DOTALL)))


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if examples(page.read_text("utf-8"))
]


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_as_one_program(page, tmp_path):
    program = examples(page.read_text("utf-8"))
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.usefixtures("default_precision")
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_a_docstrings_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, noise = np.random.default_rng(0).standard_normal((2, 1000))
    names = {"rls": rls, "jax": jax, "jnp": jnp, "np": np, "x": x, "d": x + 0.1 * noise}
    example = examples(inspect.getdoc(PUBLIC[name]))
    assert example
    with jax.numpy_dtype_promotion("standard"):
        exec(example, names)
    sys.modules["matplotlib.pyplot"].close("all")


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^::: rls_jax\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(PUBLIC)


LAYERS = [
    "_math _jit _files _machine _warnings",
    "_memory _linalg _batching _prefix",
    "_hyperparameters _minimum_norm",
    "_filters",
    "_backends _result _policies",
    "_inputs _lapses",
    "_run _estimators _initial_state",
    "_stream _learning",
    "_storage _smoothing",
    "_exporting",
    "__init__",
    "plot audio",
    "cli",
]


def test_imports_point_one_way():
    height = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "rls_jax").rglob("*.py"):
        parts = path.relative_to(ROOT / "rls_jax").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in (
                    [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                ):
                    target = name if name in height else "__init__"
                    assert target == parts[0] or height[target] < height[parts[0]], (path, name)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_kernels_have_the_constants_of_python(dtype):
    header = (ROOT / "rls_jax/_backends/native/src/core/constants.h").read_text("utf-8")
    rows = re.findall(r"constexpr Real (\w+) =\s+(.*);\s+// (.*)", header)
    assert len(rows) == header.count("constexpr") > 0
    limits = {"kEpsilon": float(np.finfo(dtype).eps), "kTiny": float(np.finfo(dtype).tiny)}
    for name, in_cpp, in_python in rows:
        module = in_python.split(".")[0]
        folder = "_backends.rls" if module == "moments" else "_filters"
        names = {module: importlib.import_module(f"rls_jax.{folder}.{module}"), "dtype": dtype}
        assert eval(in_cpp.replace("std::max<Real>", "max"), limits) == eval(in_python, names), name

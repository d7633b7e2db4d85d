import contextlib
import json
import os
import pickle
import tracemalloc
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls
from rls_jax._storage import CLASSES

from .cases import CASES, NATIVE, SCALE
from .oracles import assert_close, normal_equations, regressors, system

FIXTURES = sorted((Path(__file__).parent / "fixtures").glob("format*/*.npz"))
ORACLES = {type(case.filter): case.oracle for case in CASES}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a stream.npz"


def through(path, obj):
    rls.save(path, obj)
    return rls.load(path)


def assert_identical(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert type(a) is type(b)
        a, b = np.asarray(a), np.asarray(b)
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())


def rewrite(path, change):
    with np.load(path) as archive:
        entries = dict(archive)
    manifest = json.loads(entries["manifest"].item())
    change(entries, manifest)
    np.savez(path, **{**entries, "manifest": json.dumps(manifest).encode()})


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_file_of_any_format_goes_on_to_the_right_numbers(fixture, path):
    saved = rls.load(fixture)
    f, x, d, start = (saved[key] for key in ("filter", "x", "d", "saved_at"))
    out = rls.run(f, x[start:], d[start:], state=saved["state"])
    if fixture.stem in ("PerWeight", "RecurrentForgetting", "horizon"):  # These have no oracle.
        expected = rls.run(f, x, d)
    elif "forgetting" in saved:
        assert_close(out.forgetting, saved["forgetting"][start:])
        expected = normal_equations(regressors(x, f.taps), d, saved["forgetting"], f.regularization)
    else:
        expected = ORACLES[type(f)](f, x, d)
    assert_close(out.prediction, expected.prediction[start:])
    assert_close(out.posterior_error, expected.posterior_error[start:])
    assert_identical(through(path, (f, out.state)), (f, out.state))


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_states_of_format_2_with_no_delta_go_on_as_they_did(backend):
    # Release 53a7634 wrote this file, with the errors that it went on to.
    saved = rls.load(Path(__file__).parent / "fixtures" / "defaults_in_format2.npz")
    for f, state, x, d, errors in saved:
        way = backend if type(f) in (rls.RLS, rls.LatticeRLS, rls.NLMS) else "auto"
        assert_close(rls.run(f, x, d, state=state, backend=way).error, errors)
        if type(f) is rls.RLS:  # The guard must not take the next sample for a start.
            later = rls.run(f, x[:1], d[:1], state=state, backend=way).state
            assert (later.core.signal_energy >= f.forgetting * state.core.signal_energy).all()


def test_every_shipped_class_has_a_name_and_a_fixture():
    bases = rls.Filter, rls.Recursion, rls.ForgettingPolicy
    public = [getattr(rls, name) for name in rls.__all__]
    shipped = {c for c in public if isinstance(c, type) and issubclass(c, bases)} - set(bases)
    assert shipped <= set(CLASSES.values())
    manifests = b""
    for fixture in FIXTURES:
        with np.load(fixture) as archive:
            manifests += archive["manifest"].item()
    assert [name for name in CLASSES if f'"type": "{name}"'.encode() not in manifests] == []


@pytest.mark.parametrize(
    ("f", "dtype", "backend"),
    [
        pytest.param(f, dtype, backend, marks=marks, id=f"{f.name}-{backend}")
        for f, dtype in [
            (rls.RLS(taps=2, inputs=2, forgetting=[0.9, 0.99]), np.complex128),
            (rls.LatticeRLS(taps=5), np.float32),
        ]
        for backend, marks in [("scan", ()), ("native", NATIVE.marks)]
    ]
    + [(rls.RLS(taps=2, forgetting=rls.GradientForgetting()), np.float32, "scan")],
)
def test_a_resumed_stream_equals_the_uninterrupted_one(f, dtype, backend, path):
    x, d = system(f, 60, dtype, channels=(2,))
    x[0, 29] = np.nan  # The gap is still in the delay line when the stream stops.
    whole = rls.run(f, x, d, backend=backend)
    first = rls.run(f, x[:, :30], d[:, :30], backend=backend)
    f, state = through(path, (f, first.state))
    rest = rls.run(f, x[:, 30:], d[:, 30:], state=state, backend=backend)
    np.testing.assert_array_equal(rest.error, np.asarray(whole.error)[:, 30:])
    assert_identical(rest.state, whole.state)


def test_containers_keep_their_types(path):
    kalman = rls.Kalman(inputs=2, transition=np.array([[1, 1j], [0, 1]]))
    obj = {"type": [kalman, (rls.GradientForgetting(), None)], "λ/x": ("text", 3, 0.1, True)}
    assert_identical(through(path, obj), obj)


def test_hyperparameters_keep_every_digit_without_x64(path):
    f = rls.RLS(taps=2, forgetting=1 - 1e-12)
    rls.save(path, f)
    with jax.enable_x64(False):
        assert_identical(rls.load(path), f)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rls.LMS(taps=2).init(),
        lambda: jax.device_get(rls.LMS(taps=2).init()),
        lambda: rls.RLS(taps=2, forgetting=jnp.asarray(0.9)),
    ],
    ids=["state", "state in NumPy", "JAX array"],
)
def test_float64_is_not_narrowed(make, path):
    rls.save(path, make())
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"float64.*jax_enable_x64"):
        rls.load(path)


def test_a_truncated_or_damaged_file_is_refused(path):
    rls.save(path, rls.RLS(taps=2, forgetting=0.75))
    whole = path.read_bytes()
    changed = whole.replace(np.float64(0.75).tobytes(), np.float64(0.5).tobytes())
    for content in [changed, *(whole[:length] for length in range(0, len(whole), 37))]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"a stream\.npz' is truncated or damaged"):
            rls.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: np.savez(file, weights=np.ones(3)),
        lambda file: np.save(file, np.ones(3)),
        lambda file: pickle.dump([1], file),
    ],
    ids=["npz", "npy", "pickle"],
)
def test_a_foreign_file_is_refused(write, path):
    with path.open("wb") as file:
        write(file)
    with pytest.raises(ValueError, match="is not a file that"):
        rls.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e, m: e.update(rls_jax_format=99), "format 99.*Upgrade"),
        (lambda e, m: e.pop("array_0"), "'array_0' is missing"),
        (lambda e, m: e.update(extra=np.ones(1)), "nothing refers to"),
        (lambda e, m: e.update(array_0=np.ones(2)), "array_0 should be"),
        (lambda e, m: e.update(array_0=np.array(1.5)), r"inconsistent: `forgetting` must be in"),
        (lambda e, m: e.update(array_0=np.array(None)), "damaged"),
        (lambda e, m: m.update(type="fractions.Fraction"), "does not know"),
        (lambda e, m: m["content"].pop("regularization"), "has the fields"),
        (lambda e, m: m.update(content=3), "inconsistent"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(change, message, path):
    rls.save(path, rls.RLS(taps=2))
    rewrite(path, change)
    with pytest.raises(ValueError, match=message):
        rls.load(path)


class OwnFilter(rls.RLS):
    pass


class OwnPolicy(rls.GradientForgetting):
    pass


@pytest.mark.parametrize(
    ("obj", "message"),
    [
        (OwnFilter(taps=2), "OwnFilter is your own code.*tree_serialise_leaves"),
        ([rls.RLS(taps=2, forgetting=OwnPolicy())], r"obj\[0\].forgetting: this OwnPolicy"),
        (rls.KernelRLS(taps=2, kernel=lambda a, b: a @ b), "this kernel is your own code"),
        ({1: 2}, "keys"),
        (np.array(["text"]), "number type"),
        ({1, 2}, "a set"),
    ],
)
def test_what_cannot_be_stored_is_refused_at_save(obj, message, path):
    with pytest.raises(TypeError, match=message):
        rls.save(path, obj)
    assert not list(path.parent.iterdir())


def test_what_load_would_refuse_is_refused_at_save(path):
    state = eqx.tree_at(lambda s: s.gap, rls.LMS(taps=2).init(), jnp.zeros(5, jnp.int32))
    with pytest.raises(ValueError, match=r"channels \(5,\)"):
        rls.save(path, state)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda a: rls.save(path, a))(1.0)


def test_the_path_is_taken_as_given(tmp_path):
    rls.save(str(tmp_path / "plain"), 1)
    (tmp_path / "link").symlink_to("plain")
    rls.save(tmp_path / "link", 2)
    assert sorted(os.listdir(tmp_path)) == ["link", "plain"]
    assert rls.load(tmp_path / "plain") == 2
    with pytest.raises(FileNotFoundError, match=r"absent.wanted"):
        rls.save(tmp_path / "absent" / "wanted", 1)
    with pytest.raises(OSError, match="Not a regular file"):
        rls.save(tmp_path, 1)


def test_an_interrupted_save_leaves_the_earlier_file(path, monkeypatch):
    def interrupted(file, **_):
        file.write(b"PK")
        raise KeyboardInterrupt

    rls.save(path, "earlier")
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rls.save(path, "later")
    assert list(path.parent.iterdir()) == [path]
    assert rls.load(path) == "earlier"


def test_a_flipped_bit_gives_a_value_error_or_changes_nothing(tmp_path):
    """`RLS_JAX_TEST_SCALE=100` tries every bit."""
    f, path = rls.RLS(taps=40), tmp_path / "a.npz"
    saved = f, np.arange(1200.0), 2 - 3j
    rls.save(path, saved)
    data, rng = path.read_bytes(), np.random.default_rng(0)
    tries = 1500 * SCALE
    for place in rng.permutation(8 * len(data))[:tries]:
        damaged = bytearray(data)
        damaged[place // 8] ^= 1 << place % 8
        path.write_bytes(damaged)
        with contextlib.suppress(ValueError):
            loaded = rls.load(path)
            assert eqx.tree_equal(loaded, saved)


def test_a_small_file_cannot_unpack_beyond_the_memory_limit(tmp_path, monkeypatch):
    np.savez_compressed(
        tmp_path / "a", rls_jax_format=2, manifest=b"null", big=np.zeros(2 * 10**7, "u1")
    )
    monkeypatch.setenv("RLS_JAX_MEMORY_LIMIT_GB", "0.01")
    tracemalloc.start()
    with pytest.raises(ValueError, match="needs about"):
        rls.load(tmp_path / "a.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6

import importlib
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import rls_jax as rls
from rls_jax import plot

from .oracles import system


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def outs():
    """One channel with a history; and two channels, time first, with a policy."""
    plain = rls.LMS(taps=2)
    adaptive = rls.RLS(taps=2, forgetting=rls.FortescueForgetting(information=1.0))
    x, d = system(plain, 40, channels=(2,))
    return rls.run(plain, x[0], d[0], history=10), rls.run(adaptive, x.T, d.T, axis=0)


def test_a_learning_curve_is_the_mean_power_of_what_is_not_missing():
    error = [[1, 1j, 10, np.nan, np.nan, np.nan, 0], [1, -1, np.nan, 10, np.nan, np.nan, 0]]
    ax = plt.subplots()[1]
    assert plot.learning_curve(error, window=2, sample_rate=2, ax=ax) is ax
    expected = [[0.25, 0], [1.25, 20], [2.25, np.nan], [3, -np.inf]]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)


def test_integers_do_not_overflow():
    ax = plot.learning_curve(np.array([10_000], np.int16))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [80])


def test_a_result_tells_where_time_is(outs):
    out = outs[1]
    expected = 10 * np.log10((np.asarray(out.error) ** 2).mean(1))
    np.testing.assert_allclose(plot.learning_curve(out).lines[0].get_ydata(), expected)
    drawn = [line.get_ydata() for line in plot.forgetting(out).lines]
    np.testing.assert_array_equal(drawn, np.asarray(out.forgetting).T)


def test_weight_tracks_stand_at_their_samples_under_their_names(outs):
    names = ["_lag", r"$\price$"]
    ax = plot.weight_tracks(outs[0], every=10, names=names)
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), [9, 19, 29, 39])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), np.asarray(outs[0].history)[:, 1])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names
    np.testing.assert_allclose(plot.weight_tracks([[3 + 4j]]).lines[0].get_ydata(), [5])


def test_smoothed_tracks_have_a_band_of_two_standard_errors():
    x, noise = np.random.default_rng(0).standard_normal((2, 200))
    out = rls.smooth(rls.RLS(taps=2), x, x + 0.1 * noise)
    ax = plot.weight_tracks(out)
    for weight, band in enumerate(ax.collections):
        corners = band.get_paths()[0].vertices
        middle, error = out.weights[50, weight], out.standard_errors[50, weight]
        edges = np.sort(corners[corners[:, 0] == 50, 1])
        np.testing.assert_allclose(edges, [middle - 2 * error, middle + 2 * error])
    assert len(ax.collections) == 2
    with pytest.raises(ValueError, match="several channels"):
        plot.weight_tracks(rls.smooth(rls.RLS(taps=2), x, np.stack([x, noise])))


def test_the_evidence_is_marked_at_its_maximum_on_an_axis_that_reaches_one():
    ax = plot.evidence([1, 0.9, 0.999, 0.99, 0.9999], [1, np.nan, 5, 3, 2])
    (line,) = ax.lines
    assert line.get_xdata()[line.get_markevery()] == [0.999]
    steps = np.diff(ax.xaxis.get_transform().transform(line.get_xdata()))
    assert steps[0] == pytest.approx(steps[1], rel=0.01)
    assert 0 < steps[-1] < steps[0]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda one, two: plot.forgetting(one), "no forgetting policy"),
        (lambda one, two: plot.weight_tracks(two), "history=k"),
        (lambda one, two: plot.weight_tracks(one), "as `every`"),
        (lambda one, two: plot.weight_tracks(one, every=10, names=["a"]), "2 weights"),
        (lambda one, two: plot.learning_curve([]), "no samples"),
        (lambda one, two: plot.learning_curve(one, window=0), "`window`"),
        (lambda one, two: plot.learning_curve(one, sample_rate=0), "`sample_rate`"),
        (lambda one, two: plot.evidence([0.9, 1], [1, 2, 3]), "for each factor"),
        (lambda one, two: plot.evidence([-5, -3], [0.9, 1]), "comes first"),
    ],
)
def test_refusals(draw, message, outs):
    with pytest.raises(ValueError, match=message):
        draw(*outs)


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delitem(sys.modules, "rls_jax.plot")
    with pytest.raises(ModuleNotFoundError, match=r"rls-jax\[plot\]"):
        importlib.import_module("rls_jax.plot")

"""Forgetting policies against the best fixed λ, on simulated switches and on recordings.

Every rule is tuned on the training data and scored on other data.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import soundfile
from common import decibels, print_table, save_figure, speech
from scipy.signal import resample_poly
from tasks import switching

import rls_jax as rls

START = 50


def squared_error(out):
    return jnp.mean(out.error[..., START:] ** 2)


def tune(make, train, candidates, steps, **options):
    """The best of these policies or factors, improved by gradient steps."""
    start = min(map(make, candidates), key=lambda f: float(squared_error(rls.run(f, *train))))
    return (
        rls.fit(start, *train, loss=squared_error, steps=steps, **options).filter
        if steps
        else start
    )


def contenders(make, train, steps):
    power = float(np.mean(train[1] ** 2))
    classical = [
        rls.FortescueForgetting(information=power * share, minimum=least)
        for share in np.geomspace(0.1, 100, 7)
        for least in (0.001, 0.1, 0.5, 0.9)
    ]
    online = [rls.GradientForgetting(step_size=step) for step in (0.003, 0.01, 0.03, 0.1)]
    return {
        "fixed λ": tune(make, train, [0.9], 50),
        "Fortescue": tune(make, train, classical, steps // 20),
        "online gradient": tune(make, train, online, 0),
        "neural": tune(
            make, train, [rls.NeuralForgetting(jax.random.key(0))], steps, truncation=500
        ),
        "recurrent": tune(
            make, train, [rls.RecurrentForgetting(jax.random.key(0))], steps, truncation=500
        ),
    }


def scores(filters, x, d):
    return [decibels(rls.run(f, x, d).error[..., START:]) for f in filters.values()]


def prediction_task(recording, length=4000):
    """Next-sample prediction on excerpts of a recording at unit power."""
    recording = np.float32(recording / recording.std())
    excerpts = recording[: len(recording) // length * length].reshape(-1, length)
    return excerpts[:, :-1], excerpts[:, 1:]


def at_16_khz(path, channel=0):
    samples, rate = soundfile.read(path, always_2d=True)
    return resample_poly(samples[:, channel], 16000, rate)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "recordings", nargs="?", type=Path, help="a folder with xmas.wav and xmas_noise_rec.wav"
    )
    parser.add_argument("--steps", type=int, default=400)
    options = parser.parse_args()

    rng = np.random.default_rng(0)
    train, (*test, switches) = switching(16, 2000, rng)[:2], switching(128, 2000, rng)
    filters = contenders(lambda a: rls.RLS(inputs=8, forgetting=a), train, options.steps)
    results = {"switching weights": scores(filters, *test)}

    # The error is scored against the target without its outliers.
    def spiked(x, d):
        spikes = 3 * rng.standard_normal(d.shape) * (rng.random(d.shape) < 0.02)
        return x, np.float32(d + spikes)

    robust = contenders(lambda a: rls.RLS(inputs=8, forgetting=a), spiked(*train), options.steps)
    noisy = spiked(*test)
    results["the same, 2% outliers"] = [
        decibels((rls.run(f, *noisy).prediction - test[1])[..., START:]) for f in robust.values()
    ]

    clip = speech()
    trained_on, tests = clip[:32000], {"the clip's other half": clip[32000:]}
    if options.recordings:
        trained_on = clip
        tests = {
            "another voice": at_16_khz(options.recordings / "xmas.wav"),
            "a noisy room": at_16_khz(options.recordings / "xmas_noise_rec.wav", channel=2),
        }
    predictors = contenders(
        lambda a: rls.RLS(taps=8, forgetting=a, regularization=1.0),
        prediction_task(trained_on),
        options.steps // 2,
    )
    results |= {name: scores(predictors, *prediction_task(a)) for name, a in tests.items()}
    print_table(
        ["error on unseen data, dB", *filters],
        [
            [name, f"{fixed:.2f}", *(f"{a:.2f} ({a - fixed:+.2f})" for a in rest)]
            for name, (fixed, *rest) in results.items()
        ],
    )

    told = min(
        decibels(
            rls.run(rls.RLS(inputs=8), *test, forgetting=np.where(switches, low, 1)).error[
                :, START:
            ]
        )
        for low in np.geomspace(1e-6, 1e-2, 9)
    )
    print(f"A filter that is told of each switch reaches {told:.2f} dB.\n")

    figure, (top, bottom) = plt.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
    for name, f in filters.items():
        out = rls.run(f, test[0][0], test[1][0])
        top.plot(
            10 * np.log10(np.convolve(out.error**2, np.ones(20) / 20, "same")), lw=1, label=name
        )
        bottom.plot(np.full(2000, f.forgetting) if out.forgetting is None else out.forgetting, lw=1)
    top.set(ylabel="error, dB", title="Switching weights")
    top.legend(ncols=5, loc="upper right")
    bottom.set(xlabel="sample", ylabel="λ(t)")
    save_figure(figure, "policies")


if __name__ == "__main__":
    main()

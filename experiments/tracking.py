"""The fitted λ against tracking theory, which puts the best 1 − λ at drift / noise."""

import matplotlib.pyplot as plt
import numpy as np
from common import print_table, save_figure
from tasks import drifting

import rls_jax as rls

NOISE, DRIFTS = 0.1, np.geomspace(1e-5, 3e-2, 8)

x, d = map(np.float32, drifting(DRIFTS, samples=100_000, inputs=4, noise=NOISE))
fitted = rls.fit(rls.RLS(inputs=4, forgetting=np.ones(len(DRIFTS))), x, d).filter
low, high = rls.forgetting_interval(fitted, x, d)
rate, theory = 1 - np.asarray(fitted.forgetting), DRIFTS / NOISE
print_table(
    ["drift / noise", "fitted 1 − λ", "95% interval", "ratio"],
    [
        [f"{t:.2e}", f"{r:.2e}", f"{1 - b:.2e} to {1 - a:.2e}", f"{r / t:.2f}"]
        for t, r, a, b in zip(theory, rate, low, high, strict=True)
    ],
)

figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
axes.loglog(theory, theory, color="gray", label="theory for slow drift")
axes.errorbar(theory, rate, [rate - (1 - high), 1 - low - rate], fmt="o", label="by evidence")
axes.set(xlabel="drift / noise", ylabel="1 − λ")
axes.legend()
save_figure(figure, "tracking")

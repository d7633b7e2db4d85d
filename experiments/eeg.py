"""Cleaning EEG of eye movements, where the wanted signal is far from white."""

import argparse
import re
import warnings

import numpy as np
from common import decibels, print_table
from scipy.signal import lfilter

import rls_jax as rls

EYES = [1, 5]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("recording", help="eeglab_data.fdt")
raw = np.fromfile(parser.parse_args().recording, "<f4").reshape(-1, 32).astype(float)
raw = lfilter([1, -1], [1, -0.976], raw - raw[0], axis=0)  # A high-pass at 0.5 Hz.

# The truth is known if real eye movements are added to real EEG from another time.
eyes, scalp = raw[:, EYES], np.delete(raw, EYES, 1).T
artefact = (eyes @ np.linalg.lstsq(eyes, scalp.T)[0]).T
brain = np.roll(scalp - artefact, 15000, 1)
mixture, half = brain + artefact, len(eyes) // 2


def snr(cleaned):
    """On the second half. Every λ is chosen on the first."""
    return decibels(brain[:, half:]) - decibels((cleaned - brain)[:, half:])


def row(name, f):
    return name, f"{float(f.forgetting):.5f}", f"{snr(rls.run(f, eyes, mixture).error):.1f}"


def fitted(horizon):
    return rls.fit(
        rls.RLS(taps=3, inputs=2, horizon=horizon), eyes[:half], mixture[:, :half]
    ).filter


with warnings.catch_warnings(record=True) as told:
    warnings.simplefilter("always")
    by_evidence = fitted(1)
message = " ".join(str(warning.message) for warning in told)
print(message)
named = int(re.findall(r"horizon=(\d+)", message)[0])

grid = [
    rls.RLS(taps=3, inputs=2, forgetting=1 - rate) for rate in [*np.geomspace(1e-5, 0.1, 25), 0]
]
best = max(grid, key=lambda f: snr(rls.run(f, eyes, mixture).error))
rows = [("untouched", "", f"{snr(mixture):.1f}"), row("the evidence", by_evidence)]
for horizon in sorted({8, 32, named}):
    rows.append(
        row(f"horizon={horizon}" + ", as the warning says" * (horizon == named), fitted(horizon))
    )
print_table(["λ by", "λ", "SNR, dB"], [*rows, row("hindsight, on the second half", best)])

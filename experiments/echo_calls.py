"""Score the subband echo canceller on recorded calls, which it was neither trained nor chosen on.

    python experiments/echo_calls.py CALLS [--rule NAME FILE]...

CALLS holds NAME_ref.flac and NAME_mic.flac at 16 kHz, and NAME_near.flac where the near voice is
known. Each `--rule` adds a column for what `echo_training.py --rule NAME -o FILE` has trained.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scores
import soundfile
from common import print_table
from echo_training import RULES
from scenes import RATE
from scipy.signal import resample

from rls_jax.audio import cancel_echo
from rls_jax.audio._echo import Canceller
from rls_jax.audio._policy import load_policy
from rls_jax.audio._signals import as_signal, joined


class Call(NamedTuple):
    reference: np.ndarray
    mixture: np.ndarray
    near: np.ndarray | None


def read_calls(folder):
    def read(name, part):
        path = folder / f"{name}_{part}.flac"
        return soundfile.read(path)[0] if path.exists() else None

    names = sorted(path.name.removesuffix("_mic.flac") for path in folder.glob("*_mic.flac"))
    return {name: Call(*(read(name, part) for part in ("ref", "mic", "near"))) for name in names}


def clean(call, policy=None):
    canceller = Canceller(*(as_signal("", a) for a in call[:2]), RATE, policy=policy)
    return joined((block.cleaned for block in canceller), call.mixture)


def reduction(call, cleaned):
    return scores.reduction(call.mixture, cleaned, 0 if call.near is None else call.near)


def compare(calls, policies):
    cleaned = [{name: clean(call, p) for name, call in calls.items()} for p in policies.values()]
    rows = [
        [name if call.near is not None else f"{name}, the whole level"]
        + [f"{reduction(call, c[name]):.1f}" for c in cleaned]
        for name, call in calls.items()
    ]
    known = [name for name, call in calls.items() if call.near is not None]
    bursts = (max(scores.burst(calls[name].mixture, c[name]) for name in calls) for c in cleaned)
    losses = (max(scores.voice_lost(c[name], calls[name].near) for name in known) for c in cleaned)
    for label, worst in ("burst", bursts), ("loss of near voice", losses):
        rows.append([f"worst {label}", *(f"{value:.2f}" for value in worst)])
    print_table(["reduction, dB", *policies], rows)


def late(call, seconds):
    """Only the reference's file starts sooner, so the same echo is scored."""
    pad = round(seconds * RATE)
    return Call(call.reference, *(a if a is None else np.pad(a, (pad, 0)) for a in call[1:]))


def drifting(call, ppm):
    padded = np.pad(call.reference, (0, -len(call.reference) % 10**6))
    stretched = resample(padded, len(padded) + ppm * len(padded) // 10**6)
    return call._replace(reference=stretched[: len(call.reference)])


def disturb(calls):
    changes = {
        "250 ms late": lambda call: late(call, 0.25),
        "900 ms late": lambda call: late(call, 0.9),
        "+100 ppm": lambda call: drifting(call, 100),
        "−100 ppm": lambda call: drifting(call, -100),
    }
    rows = []
    for name, call in calls.items():
        if call.near is not None or "far_only" in name:
            plain, *others = (
                reduction(c, clean(c)) for c in (call, *(f(call) for f in changes.values()))
            )
            rows.append([name, *(f"{other - plain:+.1f}" for other in others)])
    print_table(["change, dB", *changes], rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("calls", type=Path)
    parser.add_argument("--rule", nargs=2, action="append", default=[], metavar=("NAME", "FILE"))
    options = parser.parse_args()
    calls = read_calls(options.calls)
    policies = {name: load_policy(path, RULES[name]) for name, path in options.rule}
    compare(calls, policies | {"shipped": None})
    disturb(calls)

    start = time.perf_counter()
    samples = sum(len(cancel_echo(*call[:2], RATE)) for call in calls.values())
    print(f"{samples / RATE / (time.perf_counter() - start):.0f} times as fast as real time.")


if __name__ == "__main__":
    main()

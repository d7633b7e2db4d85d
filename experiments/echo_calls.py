"""Score the subband echo canceller on recorded calls, which it was neither trained nor chosen on.

    python experiments/echo_calls.py CALLS VOICES [--rule NAME FILE]...

CALLS holds NAME_ref.flac and NAME_mic.flac at 16 kHz, and NAME_near.flac where the near voice is
known. The start of a name is its set. VOICES is the folder of speech for `echo_training.py`, of
which only the voices that it holds out are used. Each `--rule` adds a column for what
`echo_training.py --rule NAME -o FILE` has trained.
"""

import argparse
import functools
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scores
import soundfile
from common import print_table
from echo_training import RULES
from scenes import RATE, read_voices, room
from scipy.signal import fftconvolve, resample

from rls_jax.audio import EchoCanceller, cancel_echo
from rls_jax.audio._echo import Canceller
from rls_jax.audio._policy import load_policy
from rls_jax.audio._signals import as_signal, joined

SETS = {
    "NKF-AEC's simulated calls": ("double_talk", "path_change"),
    "the challenge's synthetic calls": ("challenge",),
    "a real device, far end only": ("real_far_only",),
    "real devices in noisy rooms": ("real_noisy",),
}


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


def live(call, block=160):
    canceller = EchoCanceller(RATE)
    samples = len(call.mixture) + canceller.latency
    x, d = (np.pad(a, (0, max(samples - len(a), 0)))[:samples] for a in call[:2])
    blocks = (
        canceller.process(x[i : i + block], d[i : i + block]) for i in range(0, samples, block)
    )
    return np.concatenate(list(blocks))[canceller.latency :]


def reduction(call, cleaned):
    return scores.reduction(call.mixture, cleaned, 0 if call.near is None else call.near)


def with_voice(call, voice, level):
    """From 6 s on, at so many dB over the recording."""
    near = np.r_[np.zeros(6 * RATE), voice[: 6 * RATE], np.zeros(len(call.mixture))][
        : len(call.mixture)
    ]
    near *= 10 ** (level / 20) * call.mixture.std() / near[6 * RATE :].std()
    return Call(call.reference, call.mixture + near, near)


def compare(calls, voices, methods):
    noisy = [call for name, call in calls.items() if name.startswith("real_noisy")]
    columns = []
    for method in methods.values():
        cleaned, column = {name: method(call) for name, call in calls.items()}, {}
        for label, starts in SETS.items():
            found = [reduction(calls[n], cleaned[n]) for n in calls if n.startswith(starts)]
            if found:
                column[label] = f"{np.mean(found):.1f} ({min(found):.1f} to {max(found):.1f})"
        column["worst burst"] = (
            f"{max(scores.burst(calls[n].mixture, cleaned[n]) for n in calls):.1f}"
        )
        known = [name for name, call in calls.items() if call.near is not None]
        losses = [scores.voice_lost(cleaned[name], calls[name].near) for name in known]
        column["worst loss of the near voice"] = f"{max(losses):.2f}"
        for level in (10, 0, -10) if noisy else ():
            mixed = [
                with_voice(call, voice, level) for call, voice in zip(noisy, voices, strict=False)
            ]
            worst = max(scores.voice_lost(method(call), call.near) for call in mixed)
            column[f"of a voice added to the noisy rooms at {level:+} dB"] = f"{worst:.2f}"
        columns.append(column)
    print_table(["dB", *methods], [[label, *(c[label] for c in columns)] for label in columns[0]])


def recover(voices, methods):
    """From 5 to 20 s after something has happened to an echo that comes 200 ms late."""
    rng, far = np.random.default_rng(0), np.resize(np.concatenate(voices), 55 * RATE)
    path, later = room(rng, 0.3, 2000), np.arange(len(far)) >= 35 * RATE
    hiss = 1e-3 * rng.standard_normal(len(far))

    def echo(milliseconds):
        return fftconvolve(far, np.pad(path, (milliseconds * RATE // 1000, 0)))[: len(far)]

    mixtures = {
        "the microphone was muted": (echo(200) + hiss) * later,
        "a headset was used": echo(200) * later + hiss,
        "the delay falls by 40 ms": np.where(later, echo(160), echo(200)) + hiss,
        "it rises by 150 ms": np.where(later, echo(350), echo(200)) + hiss,
    }
    rows = [
        [name]
        + [
            f"{scores.reduction(d[40 * RATE :], method(Call(far, d, None))[40 * RATE :]):.1f}"
            for method in methods.values()
        ]
        for name, d in mixtures.items()
    ]
    print_table(["reduction, dB", *methods], rows)


def late(call, seconds):
    """Only the reference's file starts sooner, so the same echo is scored."""
    pad = round(seconds * RATE)
    return Call(call.reference, *(a if a is None else np.pad(a, (pad, 0)) for a in call[1:]))


def drifting(call, ppm):
    padded = np.pad(call.reference, (0, -len(call.reference) % 10**6))
    stretched = resample(padded, len(padded) + ppm * len(padded) // 10**6)
    return call._replace(reference=stretched[: len(call.reference)])


def disturb(calls, methods):
    changes = {
        "250 ms late": lambda call: late(call, 0.25),
        "900 ms late": lambda call: late(call, 0.9),
        "+100 ppm": lambda call: drifting(call, 100),
        "−100 ppm": lambda call: drifting(call, -100),
    }
    chosen = [call for name, call in calls.items() if name.startswith(next(iter(SETS.values())))]
    rows = []
    for name, method in methods.items():
        plain, *others = (
            np.mean([reduction(change(call), method(change(call))) for call in chosen])
            for change in (lambda call: call, *changes.values())
        )
        rows.append([name, *(f"{other - plain:+.1f}" for other in others)])
    print_table(["change of the first set's mean, dB", *changes], rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("calls", type=Path)
    parser.add_argument("voices", type=Path)
    parser.add_argument("--rule", nargs=2, action="append", default=[], metavar=("NAME", "FILE"))
    options = parser.parse_args()
    calls, voices = read_calls(options.calls), read_voices(options.voices)
    voices = voices[: len(voices) // 10]
    shipped = {"cancel_echo": lambda call: cancel_echo(*call[:2], RATE), "EchoCanceller": live}
    others = {
        name: functools.partial(clean, policy=load_policy(path, RULES[name]))
        for name, path in options.rule
    }
    compare(calls, voices, others | shipped)
    recover(voices, shipped)
    disturb(calls, shipped)

    for name, method in shipped.items():
        start = time.process_time()
        seconds = sum(len(method(call)) for call in calls.values()) / RATE
        print(
            f"{name} takes {(time.process_time() - start) / seconds:.3f} of real time on the CPU."
        )


if __name__ == "__main__":
    main()

"""How many operations follow one another per sample, counted in the compiled program.

On an accelerator each is a kernel launch. The loop forms are the usual ways to write the same
updates. The program is compiled for whichever device JAX has.
"""

import re

import jax
import jax.numpy as jnp
from common import print_table

import rls_jax as rls

SAMPLES = 65536
# These launch nothing.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


def bierman_with_a_loop(x, d, taps):
    def step(state, sample):
        w, upper, energies, u = state
        u = jnp.concatenate([sample[0][None], u[:-1]])

        def column(carry, inputs):
            (gain, variance), (entries, energy) = carry, inputs
            f = (entries * u).sum()
            updated = entries - gain * f / variance, energy + f * f / variance
            return (gain + entries * f / energy, variance + f * f / energy), updated

        (gain, variance), (upper, energies) = jax.lax.scan(
            column, (0 * w, 1.0), (upper, 0.99 * energies)
        )
        error = sample[1] - (w * u).sum()
        return (w + gain * error / variance, upper, energies, u), error

    return jax.lax.scan(
        step, (jnp.zeros(taps), jnp.eye(taps), jnp.ones(taps), jnp.zeros(taps)), (x, d)
    )[1]


def lattice_with_a_loop(x, d, taps):
    def stage(signals, state):
        f, b, error, conversion = signals
        kf, kb, ladder, old_b, old_conversion, forward, backward = state
        next_f, next_b, error = f - kf * old_b, old_b - kb * f, error - ladder * b
        forward, energy = (
            0.99 * forward + old_conversion * f * f,
            0.99 * backward + conversion * b * b,
        )
        kf, kb = (
            kf + old_conversion * old_b * next_f / backward,
            kb + old_conversion * f * next_b / forward,
        )
        state = kf, kb, ladder + conversion * b * error / energy, b, conversion, forward, energy
        return (next_f, next_b, error, conversion * 0.99 * backward / energy), state

    def step(state, sample):
        signals, state = jax.lax.scan(stage, (sample[0], *sample, 1.0), state)
        return state, signals[2]

    return jax.lax.scan(step, (jnp.zeros(taps),) * 4 + (jnp.ones(taps),) * 3, (x, d))[1]


def count(function):
    """Loop iterations, operations, and the longest chain of dependent ones, for the whole run."""
    signal = jax.ShapeDtypeStruct((SAMPLES,), jnp.float32)
    text = jax.jit(function).lower(signal, signal).compile().as_text()
    bodies = {
        m[2]: m[3] for m in re.finditer(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    }

    def walk(name):
        steps, operations, depths = 0, 0, {}
        for result, kind, rest in re.findall(r"%(\S+) = .*? ([a-z-]+)\((.*)", bodies[name]):
            own = (0, 0, 0) if kind in FREE else (0, 1, 1)
            if kind == "while":
                trips = int(re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)[1])
                inner = walk(re.search(r"body=%([\w.-]+)", rest)[1])
                own = trips * max(inner[0], 1), trips * inner[1], trips * inner[2]
            elif kind in ("call", "conditional"):
                own = max(
                    walk(called) for called in re.findall(r"%([\w.-]+)", rest) if called in bodies
                )
            steps, operations = steps + own[0], operations + own[1]
            earlier = [depths.get(operand, 0) for operand in re.findall(r"%([\w.-]+)", rest)]
            depths[result] = own[2] + max(earlier, default=0)
        return steps, operations, max(depths.values())

    return walk(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


def by_library(filter):
    return lambda x, d: rls.run(filter, x, d, backend="scan").error


def in_parallel(filter):
    """As "auto" runs one long stream on an accelerator."""
    from rls_jax._backends.choice import on_accelerator
    from rls_jax._entrance.request import admit

    return lambda x, d: on_accelerator(admit(filter, x, d).problem()).signals.error


rows = []
for taps in 16, 64:
    programs = {
        "factored RLS with a loop over columns": lambda x, d, taps=taps: bierman_with_a_loop(
            x, d, taps
        ),
        "RLS": by_library(rls.RLS(taps=taps)),
        "RLS, parallel in time": in_parallel(rls.RLS(taps=taps)),
        "lattice with a loop over stages": lambda x, d, taps=taps: lattice_with_a_loop(x, d, taps),
        "LatticeRLS": by_library(rls.LatticeRLS(taps=taps)),
    }
    for name, program in programs.items():
        rows.append([name, taps, *(f"{total / SAMPLES:.3g}" for total in count(program))])
print(f"Compiled for {jax.devices()[0].device_kind}, {SAMPLES} samples.\n")
print_table(["per sample", "taps", "loop steps", "fused operations", "sequential depth"], rows)

"""Fit one λ to channels that are spread over every device of every process.

Run it once for a single process. On a cluster, run it on each host:

    python experiments/cluster.py --coordinator=HOST:PORT --processes=N --process=I
"""

import argparse

import jax
import numpy as np
from common import decibels, print_table
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

import rls_jax as rls

TAPS = 8


def load_channel(channel, samples):
    """Stands in for reading a recording: x, and the output of a slowly drifting system."""
    rng = np.random.default_rng(channel)
    x = rng.standard_normal(samples + TAPS - 1)
    weights = 1 + 1e-3 * rng.standard_normal((samples, TAPS)).cumsum(0)
    rows = np.lib.stride_tricks.sliding_window_view(x, TAPS)[:, ::-1]
    d = (rows * weights).sum(1) + 0.05 * rng.standard_normal(samples)
    return np.float32([x[TAPS - 1 :], d])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="the address and port of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process", type=int)
    parser.add_argument("--channels", type=int, default=64)
    parser.add_argument("--samples", type=int, default=8000)
    parser.add_argument("--save", help="a .npy file for λ and each channel's weights")
    options = parser.parse_args()
    if options.coordinator:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.process,
            coordinator_bind_address=options.coordinator,
        )

    # Each process loads only the channels of its own devices.
    sharding = NamedSharding(
        jax.make_mesh((jax.device_count(),), ("channels",)), PartitionSpec("channels")
    )
    mine = np.split(np.arange(options.channels), jax.process_count())[jax.process_index()]
    local = np.stack([load_channel(channel, options.samples) for channel in mine], 1)
    x, d = (jax.make_array_from_process_local_data(sharding, a) for a in local)

    fit = rls.fit(rls.RLS(taps=TAPS), x, d)
    out = rls.run(fit.filter, x, d)

    weights, error = multihost_utils.process_allgather((out.weights, out.error), tiled=True)
    if jax.process_index() == 0:
        row = jax.process_count(), jax.device_count(), f"{fit.filter.forgetting:.5f}", fit.message
        print_table(
            ["processes", "devices", "λ", "fit", "error, dB"],
            [[*row, f"{decibels(error[:, 100:]):.2f}"]],
        )
        if options.save:
            np.save(options.save, np.append(weights, fit.filter.forgetting))


if __name__ == "__main__":
    main()

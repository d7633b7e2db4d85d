"""What the two textbook lattices need beyond their equations: a default δ, and a way to wait."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._math import DType, abs2, choose, real_dtype
from . import guard, onsets
from .guard import forgets_all
from .lattice_base import Lattice, LatticeCore, Stages
from .protocol import Output, Real
from .row import Row


class TextbookCore(LatticeCore):
    variables: Any  # Those of the published recursion.
    residual_energy: Float[Array, "*channels"]
    signal_energy: Float[Array, "*channels"]  # Zero until a first sample has set the default δ.
    ceiling: Float[Array, "*channels"]
    regularization: Float[Array, "*channels"]  # The δ of the latest start, faded.
    faded: Float[Array, "*channels"]
    sounding: Int[Array, "*channels"]  # The samples until the last nonzero one leaves the filter.
    hit_rate: Float[Array, "*channels"]

    def stages(self) -> Stages:
        return self.variables.stages(self.residual_energy)


class TextbookLattice(Lattice):
    """A lattice given by `fresh` and `advance`, which need not think of silence."""

    @abc.abstractmethod
    def fresh(self, regularization: Real, dtype: DType) -> Any:
        """The variables before the first sample."""

    @abc.abstractmethod
    def advance(self, variables: Any, row: Row) -> tuple[Any, Output]:
        """The published recursion. Its prediction must not depend on `row.d`."""

    def start(self, dtype: DType) -> TextbookCore:
        real = real_dtype(dtype)
        energy = guard.first_energy(self.regularization, real)
        return TextbookCore(
            variables=self.fresh(jnp.where(energy == 0, 1, energy), dtype),
            residual_energy=jnp.zeros((), real),
            signal_energy=energy,
            ceiling=jnp.zeros((), real),
            regularization=energy,
            faded=jnp.ones((), real),
            sounding=jnp.zeros((), jnp.int32),
            hit_rate=jnp.zeros((), real),
        )

    def forecast(self, core: TextbookCore, row: Row) -> Array:
        # The compiler drops all of this step that the prediction does not need.
        return self.update(core, row)[1].prediction

    def observe(self, core: TextbookCore, row: Row) -> tuple[TextbookCore, Output]:
        d = jnp.where(row.seen, row.d, self.forecast(core, row))
        return self.update(core, row._replace(d=d))

    def update(self, core: TextbookCore, row: Row) -> tuple[TextbookCore, Output]:
        x, variables = row.regressor[0], core.variables
        power = abs2(x)
        active = ~(power < guard.quietest(x.dtype))
        past, regularization = row.forgetting * core.signal_energy, core.regularization
        signal_energy = jnp.where(active, past + power, core.signal_energy)
        excess, ceiling = onsets.excess(core.ceiling, signal_energy, active, self.size)
        kept = row.forgetting * core.residual_energy
        if self.regularization is None:
            # These recursions cannot lift their energies, so an onset starts them afresh.
            outgrown = onsets.DEFAULT_SHARE * excess > regularization
            restart = (core.signal_energy == 0) | (outgrown & ~onsets.is_trusted(core.hit_rate))
            # So does a factor that leaves nothing, which must then leave the new δ alone.
            forced_restart = forgets_all(row.forgetting)
            restart |= forced_restart
            row = row._replace(forgetting=jnp.where(forced_restart, 1, row.forgetting))
            renewed = onsets.DEFAULT_SHARE * power + onsets.LOST_SHARE * past
            regularization = jnp.where(restart, renewed, regularization)
            first = self.fresh(jnp.where(active, renewed, 1), x.dtype)
            variables = choose(restart, first, variables)
        variables, output = self.advance(variables, row)

        # These recursions are exact only for a constant λ. So a long silence stops the forgetting
        # by skipping its rows, which keeps the shift structure, and not by setting λ to 1.
        hangover = jnp.where(active, self.size, jnp.maximum(core.sounding - 1, 0))
        silent_decay = jnp.where(hangover == 0, core.faded * row.forgetting, 1)
        paused = (hangover == 0) & (~row.seen | (silent_decay < guard.SILENT_FADE))
        cost = (output.error.conj() * output.posterior_error).real
        return TextbookCore(
            variables=choose(paused, core.variables, variables),
            residual_energy=jnp.where(paused, core.residual_energy, kept) + cost,
            signal_energy=signal_energy,
            ceiling=ceiling,
            regularization=jnp.where(active, row.forgetting, 1) * regularization,
            faded=jnp.where(paused, core.faded, silent_decay),
            sounding=hangover,
            hit_rate=onsets.track_hits(core.hit_rate, row.d, output.error, active & row.seen),
        ), output._replace(guarded=output.guarded | (~active & (x != 0)))

"""What the two textbook lattices need beyond their equations: a default δ, and a way to wait."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._math import DType, abs2, real_dtype
from . import guard
from .lattice_base import Lattice, LatticeCore, Stages
from .protocol import Output, Real
from .recursion import Row, choose


class TextbookCore(LatticeCore):
    variables: Any  # Those of the published recursion.
    residual_energy: Float[Array, "*channels"]
    waiting: Bool[Array, "*channels"]  # For a first sample to set the default δ.
    faded: Float[Array, "*channels"]
    sounding: Int[Array, "*channels"]  # The samples until the last nonzero one leaves the filter.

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
            waiting=energy == 0,
            faded=jnp.ones((), real),
            sounding=jnp.zeros((), jnp.int32),
        )

    def forecast(self, core: TextbookCore, row: Row) -> Array:
        # The compiler drops all of this step that the prediction does not need.
        return self.update(core, row)[1].prediction

    def update(self, core: TextbookCore, row: Row) -> tuple[TextbookCore, Output]:
        x, variables = row.regressor[0], core.variables
        power = abs2(x)
        audible = ~(power < guard.quietest(x.dtype))
        if self.regularization is None:
            first = self.fresh(jnp.where(audible, guard.DEFAULT_SHARE * power, 1), x.dtype)
            variables = choose(core.waiting, first, variables)
        variables, output = self.advance(variables, row)

        # These recursions are exact only for a constant λ. So a long silence stops the forgetting
        # by skipping its rows, which keeps the shift structure, and not by setting λ to 1.
        sounding = jnp.where(audible, self.size, jnp.maximum(core.sounding - 1, 0))
        faded = jnp.where(sounding == 0, core.faded * row.forgetting, 1)
        paused = (sounding == 0) & (~row.seen | (faded < guard.SILENT_FADE))
        cost = (output.error.conj() * output.posterior_error).real
        return TextbookCore(
            variables=choose(paused, core.variables, variables),
            residual_energy=jnp.where(paused, 1, row.forgetting) * core.residual_energy + cost,
            waiting=core.waiting & ~audible,
            faded=jnp.where(paused, core.faded, faded),
            sounding=sounding,
        ), output._replace(guarded=output.guarded | (~audible & (x != 0)))

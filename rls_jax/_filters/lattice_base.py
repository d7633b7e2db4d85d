"""What the lattices share: their fields, their readings, and the way to transversal weights."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import abs2, shift
from .._prefix import running_sum
from .recursion import Recursion


class Lattice(Recursion):
    """A filter that orthogonalizes its delay line stage by stage, at O(taps) a sample.

    Deleting a missing row would break the shift structure. So its target is the prediction, which
    keeps that structure and leaves the weights exactly where they are.
    """

    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99)
    regularization: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)

    keeps_line: ClassVar[bool] = False
    _is_exponential: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.inputs is not None:
            raise ValueError(
                f"{type(self).__name__} takes `taps` alone, because it rests on the shift "
                "structure of one delay line. Use `RLS` for `inputs`."
            )


PerStage = Inexact[Array, "*channels taps"]


class Stages(NamedTuple):
    """A lattice after its latest sample, in terms that are common to all its forms.

    Stage m maps f, b to f − κ_f b(t−1), b(t−1) − κ_b f, and the prediction is Σ ladder · b.
    """

    forward_reflection: PerStage
    backward_reflection: PerStage
    ladder: PerStage
    backward: PerStage  # The a priori backward errors.
    gain: PerStage  # The a posteriori backward errors, conjugated, over their energies.
    backward_energy: Float[Array, "*channels taps"]
    residual_energy: Float[Array, "*channels"]


class LatticeCore(eqx.Module):
    """The readings that every lattice offers."""

    @abc.abstractmethod
    def stages(self) -> Stages: ...

    @property
    def weights(self) -> PerStage:
        return _transversal(self.stages())

    @property
    def reflection(self) -> tuple[PerStage, PerStage]:
        stages = self.stages()
        return stages.forward_reflection[..., :-1], stages.backward_reflection[..., :-1]

    @property
    def ladder_coefficients(self) -> PerStage:
        return self.stages().ladder

    @property
    def residual_energies(self) -> Float[Array, "*channels taps+1"]:
        # Added from the top down, so that a small residual does not come from cancellation.
        stages = self.stages()
        explained = abs2(stages.ladder) * stages.backward_energy
        terms = [stages.residual_energy[..., None], explained[..., ::-1]]
        return running_sum(jnp.concatenate(terms, -1))[..., ::-1]


@jax.jit
def _transversal(stages: Stages) -> PerStage:
    """Levinson's recursion, made exact for a lattice that is still adapting. It costs O(taps²)."""

    def add_order(carry: tuple[Array, ...], stage: tuple[Array, ...]) -> tuple[tuple, None]:
        forward, backward, gain, weights = carry
        forward_reflection, backward_reflection, ladder, error, step = (a[..., None] for a in stage)
        # The next order needs the backward predictor of one sample ago: undo its latest update.
        delayed = shift(backward + gain * error)
        return (
            forward - forward_reflection * delayed,
            delayed - backward_reflection * forward,
            gain + step * backward,
            weights + ladder * backward,
        ), None

    zeros = jnp.zeros_like(stages.ladder)
    impulse = shift(zeros, 1)
    by_stage = tuple(jnp.moveaxis(a, -1, 0) for a in stages[:5])
    return jax.lax.scan(add_order, (impulse, impulse, zeros, zeros), by_stage)[0][-1]

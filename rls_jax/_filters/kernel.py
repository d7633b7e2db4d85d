"""The kernel recursive least-squares tracker (KRLS-T).

The function's values at the dictionary are held as F z, where F Fᵀ is their prior covariance K.
So z has the prior N(0, I), its posterior covariance lies between 0 and I, and nothing is ever
multiplied by K⁻¹, whose entries would swamp float32.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _memory
from .._hyperparameters import Domain, Hyperparameter, check_count, hyperparameter
from .._math import DType, at_least, choose, matmul
from .options import count_field
from .protocol import Output, Real
from .recursion import Recursion
from .row import Row

Vector = Float[Array, "*channels budget"]
Matrix = Float[Array, "*channels budget budget"]

# The part of the noise that is counted as each basis's own variance, in eps times k(x, x).
# With 2, float32 diverges on the Lorenz series. More than this only costs accuracy.
NUGGET = 16
# The least noise, in the same unit. On that series float32 loses 1 dB at 800, and 3 dB at 80.
LEAST_NOISE = 512


class KernelCore(eqx.Module):
    dictionary: Float[Array, "*channels budget size"]
    used: Bool[Array, "*channels budget"]  # An unused slot is a variable independent of all else.
    root: Matrix  # F
    inverse_root: Matrix
    mean: Vector  # Of z.
    covariance_of_z: Matrix

    @property
    def weights(self) -> Vector:
        """K⁻¹μ."""
        return matmul(self.mean[..., None, :], self.inverse_root)[..., 0, :]


class Function(eqx.Module):
    """A plain function as a pytree with no leaves, so that the filter can pass through `jit`."""

    function: Callable = eqx.field(static=True)

    def __call__(self, a: Array, b: Array) -> Array:
        return self.function(a, b)


def _as_module(kernel: Any) -> Any:
    if kernel is not None and not callable(kernel):
        raise TypeError(f"`kernel` must be a function of two regressors, not {kernel!r}.")
    return kernel if kernel is None or isinstance(kernel, eqx.Module) else Function(kernel)


def gaussian(a: Float[Array, " size"], b: Float[Array, " size"]) -> Real:
    return jnp.exp(-((a - b) ** 2).sum() / 2)


class KernelRLS(Recursion):
    r"""The kernel RLS tracker (KRLS-T): a nonlinear filter with a fixed budget, for real data.

    It is the Gaussian process in which d has the covariance

    $$\lambda^{|t - s|/2}\, k\big(x(t)/\ell,\; x(s)/\ell\big) + \sigma^2 [t = s],$$

    summarized by the mean μ and covariance Σ of the function at a dictionary of past regressors
    (Van Vaerenbergh, Lázaro-Gredilla and Santamaría, 2012). Each sample forgets towards the prior,
    $\mu \leftarrow \sqrt\lambda\,\mu$ and $\Sigma \leftarrow \lambda\Sigma + (1 - \lambda) K$,
    predicts, and joins the dictionary. Over budget, the basis with the least
    $|(K^{-1}\mu)_i / K^{-1}_{ii}|$ is dropped. Until then the filter is exact.

    A sample costs O(budget² + budget · size). `weights` is $K^{-1}\mu$, the coefficients of
    `state.core.dictionary`. `variance` is in the units of d², and `posterior_error` is taken before
    a basis is dropped. A state holds only for the kernel and lengthscale that made it.

    Attributes:
        budget: The most regressors that the dictionary holds.
        forgetting: λ in (0, 1], or a `ForgettingPolicy`.
        lengthscale: ℓ, in the units of x.
        noise: σ², a variance. The default kernel expects d to have a variance near 1.
        kernel: k(a, b), a function or an equinox Module, of two flat regressors that are already
            divided by ℓ. Left out, it is exp(−‖a − b‖²/2).

    Example:
        ```python
        f = rls.KernelRLS(taps=4, budget=50, forgetting=0.999, lengthscale=3.0, noise=0.01)
        out = rls.run(f, x, jnp.tanh(d))
        cubic = rls.KernelRLS(taps=2, budget=10, kernel=lambda a, b: (1 + a @ b) ** 3)
        ```
    """

    budget: int = count_field(100)
    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.999)
    lengthscale: Hyperparameter = hyperparameter(Domain.POSITIVE, 1.0)
    noise: Hyperparameter = hyperparameter(Domain.POSITIVE, 0.01)
    kernel: Any = eqx.field(default=None, kw_only=True, converter=_as_module)

    knows_noise: ClassVar[bool] = True
    weighs_rows: ClassVar[bool] = True
    _is_linear: ClassVar[bool] = False
    precision_limit: ClassVar[str] = (
        f"`noise` must be at least {LEAST_NOISE} times machine epsilon, or rounding errors in the "
        "kernel outweigh it."
    )

    def __check_init__(self) -> None:
        check_count("budget", self.budget)
        matrices = jax.ShapeDtypeStruct((3, self.budget, self.budget), np.float32)
        _memory.require(_memory.size_in_bytes(matrices), self.name, "Lower the `budget`.")

    @property
    def weights_shape(self) -> tuple[int, ...]:
        return (self.budget,)

    def beyond_precision(self, dtype: DType) -> Any:
        # The size of another kernel depends on the data. `guarded` reports on that one.
        return self.kernel is None and self.noise < LEAST_NOISE * float(jnp.finfo(dtype).eps)

    def start(self, dtype: DType) -> KernelCore:
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(
                "KernelRLS takes real data only. Give the real and imaginary parts of x as "
                "`inputs=2`, and those of d as two channels."
            )
        identity = jnp.eye(self.budget, dtype=dtype)
        return KernelCore(
            dictionary=jnp.zeros((self.budget, self.size), dtype),
            used=jnp.zeros(self.budget, bool),
            root=identity,
            inverse_root=identity,
            mean=jnp.zeros(self.budget, dtype),
            covariance_of_z=identity,
        )

    def forecast(self, core: KernelCore, row: Row) -> Real:
        # The compiler drops all of this step that the prediction does not need.
        return self.update(core, row)[1].prediction

    def update(self, core: KernelCore, row: Row) -> tuple[KernelCore, Output]:
        x, forgetting = row.regressor, row.forgetting
        eps = float(jnp.finfo(x.dtype).eps)
        similarities, own = self._similarities(core, x)
        # Moving a little of the noise into the kernel's diagonal changes no prediction of the
        # process, and keeps K invertible when a regressor repeats.
        nugget = NUGGET * eps * (own + self.noise)
        counts = row.weight > 0
        weight = jnp.where(counts, row.weight, 1)
        noise = at_least(self.noise / weight - nugget, nugget)

        identity = jnp.eye(self.budget, dtype=x.dtype)
        decayed = dataclasses.replace(
            core,
            mean=jnp.sqrt(forgetting) * core.mean,
            covariance_of_z=forgetting * core.covariance_of_z + (1 - forgetting) * identity,
        )
        core, loadings = _with_basis(decayed, x, similarities, own, nugget)
        mean, covariance = core.mean, core.covariance_of_z

        prediction = matmul(loadings, mean)
        error = row.d - prediction
        direction = matmul(covariance, loadings)
        variance = noise + at_least(matmul(loadings, direction), 0)
        gain = direction * jax.lax.rsqrt(variance)
        mean = mean + direction * (error / variance)
        covariance = covariance - jnp.outer(gain, gain)

        core = dataclasses.replace(core, mean=mean, covariance_of_z=covariance)
        posterior_error = jnp.where(counts, error * (noise + nugget) / variance, error)
        guarded = self.noise < LEAST_NOISE * eps * own * row.weight
        output = Output(prediction, error, posterior_error, variance * weight, guarded)
        return choose(counts, _pruned(core), decayed), output

    def _similarities(self, core: KernelCore, x: Array) -> tuple[Vector, Real]:
        """k between x and the dictionary, and k(x, x)."""
        kernel = gaussian if self.kernel is None else self.kernel
        # Unused slots borrow x, since a kernel need not be defined at zero.
        points = jnp.vstack([jnp.where(core.used[:, None], core.dictionary, x[None]), x])
        values = jax.vmap(kernel, (0, None))(points / self.lengthscale, x / self.lengthscale)
        if values.ndim != 1 or jnp.iscomplexobj(values):
            raise ValueError(
                "`kernel` must return one real number for two regressors, but it returned "
                f"{values.dtype} of shape {values.shape[1:]}."
            )
        values = values.astype(x.dtype)
        return jnp.where(core.used, values[:-1], 0), values[-1]


def _with_basis(
    core: KernelCore, x: Array, similarities: Vector, own: Real, nugget: Real
) -> tuple[KernelCore, Vector]:
    """The core with one more slot, for x, and the function's value there in terms of z."""
    known = matmul(core.inverse_root, similarities)
    # One refinement makes this a solve with F. Without it, the errors of the inverse compound.
    known += matmul(core.inverse_root, similarities - matmul(core.root, known))
    novelty = jnp.sqrt(nugget + at_least(own - matmul(known, known), 0))
    loadings = jnp.append(known, novelty)

    def ending_in_one(vector: Vector) -> Vector:
        return jnp.pad(vector, (0, 1), constant_values=1)

    def bordered(matrix: Matrix, last_row: Vector) -> Matrix:
        return jnp.vstack([jnp.pad(matrix, ((0, 0), (0, 1))), last_row])

    return KernelCore(
        dictionary=jnp.vstack([core.dictionary, x]),
        used=ending_in_one(core.used),
        root=bordered(core.root, loadings),
        inverse_root=bordered(
            core.inverse_root, ending_in_one(-matmul(known, core.inverse_root)) / novelty
        ),
        mean=jnp.pad(core.mean, (0, 1)),
        covariance_of_z=bordered(core.covariance_of_z, ending_in_one(jnp.zeros_like(known))),
    ), loadings


def _pruned(core: KernelCore) -> KernelCore:
    """The core without its least useful slot, whose place the last one takes."""
    losses = abs(core.weights) / (core.inverse_root**2).sum(0)
    dropped = jnp.argmin(jnp.where(core.used, losses, -1))

    # One direction of z bears on that basis alone. Reflect it onto the last axis and cut it off.
    direction = core.inverse_root[:, dropped]
    direction = direction * jax.lax.rsqrt(matmul(direction, direction))
    normal = direction.at[-1].add(jnp.where(direction[-1] < 0, -1, 1).astype(direction.dtype))
    normal = normal * jax.lax.rsqrt(abs(normal[-1]))  # The reflection is I − normal normalᵀ.

    def reflected(matrix: Matrix) -> Matrix:
        return matrix[:-1] - jnp.outer(normal[:-1], matmul(normal, matrix))

    def refilled(array: Array, axis: int = 0) -> Array:
        kept, last = jnp.split(array, [array.shape[axis] - 1], axis)
        slots = jax.lax.broadcasted_iota(dropped.dtype, kept.shape, axis)
        return jnp.where(slots == dropped, last, kept)

    # Both sides of the covariance at once, which keeps it symmetric.
    product = matmul(core.covariance_of_z, normal)
    change = jnp.outer(normal, product - matmul(normal, product) / 2 * normal)
    return KernelCore(
        dictionary=refilled(core.dictionary),
        used=refilled(core.used),
        root=refilled(core.root[:, :-1] - jnp.outer(matmul(core.root, normal), normal[:-1])),
        inverse_root=refilled(reflected(core.inverse_root), 1),
        mean=(core.mean - matmul(normal, core.mean) * normal)[:-1],
        covariance_of_z=(core.covariance_of_z - (change + change.T))[:-1, :-1],
    )

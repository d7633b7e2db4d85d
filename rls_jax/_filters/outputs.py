"""Several targets of one regressor."""

from typing import Any

import equinox as eqx
import jax

from .._core.outputs import axes_of
from .._hyperparameters import as_count, check_count, replaced
from .horizon import WithHorizon
from .policy import policy_of
from .protocol import Output


class MultipleOutputs(WithHorizon):
    """A recursion for one output, under `vmap`. What does not depend on d is computed once."""

    outputs: int | None = eqx.field(default=None, static=True, converter=as_count, kw_only=True)

    def __check_init__(self) -> None:
        if self.outputs is None:
            return
        check_count("outputs", self.outputs)
        if policy_of(self) is not None:
            raise ValueError(
                "A forgetting policy reads one error, so it cannot serve several `outputs`. Make "
                "the targets channels, or give `run` a factor for each sample."
            )

    @property
    def _target_shape(self) -> tuple[int, ...]:
        return () if self.outputs is None else (self.outputs,)

    def _for_outputs(self, method: str, *arguments: Any) -> Any:
        if self.outputs is None:
            return super()._for_outputs(method, *arguments)
        initial = getattr(self, "initial_weights", None)

        def single(initial: Any) -> Any:
            own = {} if initial is None else {"initial_weights": initial}
            return getattr(replaced(self, outputs=None, **own), method)

        if method == "start":

            def start(initial: Any) -> Any:
                return single(initial)(*arguments)

            axes = axes_of(jax.eval_shape(start, jax.tree.map(lambda a: a[0], initial)))
            return jax.vmap(start, out_axes=axes, axis_size=self.outputs)(initial)

        core, row = arguments
        results = (axes_of(core), Output(0, 0, 0, None, None)) if method == "observe" else 0  # type: ignore[arg-type]
        return jax.vmap(
            lambda initial, core, d: single(initial)(core, row._replace(d=d)),
            (0, axes_of(core), 0),
            results,
        )(initial, core, row.d)

"""Reading the weights along the way, for methods that do not do so themselves."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._filters.state import core_of, offers
from . import blocks
from .problem import Problem, Solution, Solver


def entry(state: Any) -> dict[str, Any]:
    """What a history holds of a state."""
    shrinkage = state.core.shrinkage if offers(core_of(state), "shrinkage") else None
    return {"history": state.weights, "shrinkage": shrinkage}


def solve_in_blocks(solve: Solver, problem: Problem) -> Solution:
    """Solve `every` samples at a time, and keep the weights after each of those blocks."""
    every, axis = int(problem.every or 1), problem.rank
    whole, problem = problem.samples // every * every, problem._replace(every=None)

    def advance(block: Problem, _: None) -> tuple[Solution, None]:
        part = solve(block)
        kept = jax.tree.map(lambda a: jnp.expand_dims(a, axis), entry(part.state))
        return part._replace(signals=part.signals._replace(**kept)), None

    solution, _ = blocks.scan(advance, problem.during(0, whole), every)
    if whole == problem.samples:
        return solution
    rest = solve(problem.during(whole, None)._replace(state=solution.state))
    kept = solution.signals.history, solution.signals.shrinkage
    return _with_history(_with_history(solution, None, None).then(rest), *kept)


def thinned(solution: Solution, every: int | None) -> Solution:
    """With only every so many entries of its history, or none."""
    if every is None:
        return _with_history(solution, None, None)
    kept = (slice(None),) * solution.guarded.ndim + (slice(every - 1, None, every),)
    entries = solution.signals.history, solution.signals.shrinkage
    return _with_history(solution, *jax.tree.map(lambda a: a[kept], entries))


def _with_history(solution: Solution, history: Array | None, shrinkage: Array | None) -> Solution:
    return solution._replace(
        signals=solution.signals._replace(history=history, shrinkage=shrinkage)
    )

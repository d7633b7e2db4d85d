"""Solving a problem by one method, and differentiating it by another."""

import functools
import itertools
from collections.abc import Callable

import jax
from jax.custom_derivatives import SymbolicZero

from .._batching import batched_like
from .problem import Problem, Solution, Solver, of_leaves


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def solve(
    problem: Problem, usual: Solver, other: Solver, parts: Callable[[Problem], object]
) -> Solution:
    """By the `usual` method, unless any of these `parts` of the problem has a derivative."""
    return batched_like(usual(problem), problem)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(
    usual: Solver, other: Solver, parts: Callable, primals: tuple, tangents: tuple
) -> tuple[Solution, Solution]:
    (problem,), (slopes,) = primals, tangents
    active = _are_active(slopes)
    method = other if any(_are_active(parts(slopes))) else usual
    function, values = of_leaves(problem, active, method)
    nonzero = list(itertools.compress(jax.tree.leaves(slopes), active))
    solution, tangent = jax.jvp(function, values, nonzero)
    return batched_like(solution, problem), tangent


def _are_active(tangents: object) -> list[bool]:
    return [not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)]

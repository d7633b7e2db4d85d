"""Which back end runs a problem."""

import functools
import math
import os
import warnings
from typing import NoReturn

import jax

from . import parallel, shared_input
from .native import library, operands, primitives
from .problem import Problem, Solution, Solver

NAMES = ("auto", "native", "scan", "parallel")

# On an accelerator, parallel in time pays while the channels alone leave the device idle. That is
# reasoned, not measured. On a CPU it never makes up for its compilation.
_ACCELERATOR_LEAST_SAMPLES, _ACCELERATOR_MOST_ELEMENTS = 4096, 2**18


def solver(name: str, problem: Problem) -> Solver:
    if name == "scan":
        return shared_input.solve
    if name == "auto":
        return _automatic
    if name == "native":
        if reason := operands.obstacle(problem.filter) or library.load().failure:
            raise ValueError(f'backend="native" cannot be used: {reason.rstrip(".")}. Use "auto".')
        return functools.partial(primitives.solve, elsewhere=_refuse_device)
    if name == "parallel":
        if obstacle := parallel.obstacle(problem.filter):
            raise ValueError(f'backend="parallel" cannot be used: {obstacle}. Use "auto".')
        return _parallel
    raise ValueError(f"`backend` must be one of {', '.join(map(repr, NAMES))}, not {name!r}.")


def _automatic(problem: Problem) -> Solution:
    if _has_kernel(problem):
        return primitives.solve(problem, on_accelerator)
    if jax.default_backend() == "cpu":
        return shared_input.solve(problem)
    return on_accelerator(problem)


def _sequential(problem: Problem) -> Solution:
    if _has_kernel(problem):
        return primitives.solve(problem, shared_input.solve)
    return shared_input.solve(problem)


def _parallel(problem: Problem) -> Solution:
    if problem.length is not None:
        return _sequential(problem)
    count = _cpu_chunks() if jax.default_backend() == "cpu" else math.isqrt(problem.samples)
    return parallel.solve(problem, _sequential, count)


def on_accelerator(problem: Problem) -> Solution:
    elements = math.prod(problem.channels) * problem.filter.size**2
    if _can_split(problem, _ACCELERATOR_LEAST_SAMPLES) and elements <= _ACCELERATOR_MOST_ELEMENTS:
        return parallel.solve(problem, shared_input.solve, math.isqrt(problem.samples))
    return shared_input.solve(problem)


def _refuse_device(_: Problem) -> NoReturn:
    raise ValueError('backend="native" runs only on a CPU. Use "auto" on this device.')


def _can_split(problem: Problem, least_samples: int) -> bool:
    suitable = parallel.obstacle(problem.filter) is None and problem.length is None
    return suitable and problem.samples >= least_samples


def _cpu_chunks() -> int:
    """Enough to fill the widest registers on every core."""
    return 16 * min(os.cpu_count() or 1, 16)


def _has_kernel(problem: Problem) -> bool:
    if operands.obstacle(problem.filter) is not None:
        return False
    if failure := library.load().failure:
        _tell_once(failure)
    return not failure


@functools.cache
def _tell_once(failure: str) -> None:
    if jax.default_backend() == "cpu":
        message = f"rls_jax gives the same results, but far more slowly, because {failure}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)

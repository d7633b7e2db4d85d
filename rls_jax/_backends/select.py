"""Which method runs a problem: the first row of `METHODS` that takes it.

Before that, each row of `REWRITES` may restate the problem, once and in their order, as runs that
the methods have an easier time with. `backend="reference"` meets no rewrite, and only the last row.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from .. import _machine
from .._filters import steering
from .._filters.horizon import without_horizon
from .._filters.lattice import LatticeRLS
from .._filters.policy import policy_of
from .._filters.protocol import Filter
from .._filters.sliding_window import SlidingWindowRLS
from . import fusing, history, horizon, policy_loop, reference, ridge
from .blocks import accelerator_unroll
from .fused.primitives import refusal
from .native import library, operands, primitives, windows
from .native.definition import Target, only_on_cpu
from .problem import Problem, Solution, Solver
from .rls import chunked, handover, shared_input, systolic
from .serving import serves
from .window import fits, two_stacks

NAMES = ("auto", "native", "scan", "parallel", "fused", "reference")
_WITH_KERNELS = "auto", "native", "parallel"
_HAND_WRITTEN = *_WITH_KERNELS, "scan"
# From this many weights times samples between a policy's answers, the C++ matches a fused kernel.
_LEAST_WORK_PER_ANSWER = 512


class Setting(NamedTuple):
    """What the choice depends on, beside the problem."""

    backend: str
    on_cpu: bool
    kernels: bool = False  # Whether the C++ can be called,
    fuses: bool = False  # and whether a fused kernel can, and repays its compilation.
    lacks_prior: bool = False


class Method(NamedTuple):
    name: str
    backends: tuple[str, ...]
    applies: Callable[[Problem, Setting], bool]
    solve: Callable[[Problem, Setting], Solution | None]


class Rewrite(NamedTuple):
    name: str
    backends: tuple[str, ...]
    applies: Callable[[Problem, Setting], bool]
    solve: Callable[[Problem, Setting, Solver], Solution]  # Given the solver for the new runs.


def solve(problem: Problem, backend: str, lacks_prior: bool) -> Solution:
    _check(problem.filter, backend)
    on_cpu = backend == "native" or _machine.computes_on_cpu()  # The compiler checks the former.
    kernels = backend in _WITH_KERNELS and on_cpu and not library.load().failure
    fuses = backend == "fused" or (backend in _WITH_KERNELS and fusing.repays(problem))
    setting = Setting(backend, on_cpu, kernels, fuses, lacks_prior)
    if backend == "auto" and not on_cpu and serves(operands.SERVES, problem):
        # Only the compiler knows the device, and the channels that `vmap` adds. So for an
        # accelerator too the kernel's primitive waits for it.
        return _by_kernel(problem, setting)
    if backend == "native" and not serves(operands.SERVES, problem):
        problem = problem._replace(d=only_on_cpu(problem.d))
    return solver(setting)(problem)


def solver(setting: Setting) -> Solver:
    """The table, inside each of the rewrites."""
    inner: Solver = functools.partial(_by_table, setting)
    for rewrite in reversed(REWRITES):
        if setting.backend in rewrite.backends:
            inner = functools.partial(_rewritten, rewrite, setting, inner)
    return inner


def _rewritten(rewrite: Rewrite, setting: Setting, inner: Solver, problem: Problem) -> Solution:
    if rewrite.applies(problem, setting):
        return rewrite.solve(problem, setting, inner)
    return inner(problem)


def methods_for(problem: Problem, setting: Setting) -> Iterator[Method]:
    return (m for m in METHODS if setting.backend in m.backends and m.applies(problem, setting))


def _by_table(setting: Setting, problem: Problem) -> Solution:
    def by_first(problem: Problem) -> Any:
        solutions = (method.solve(problem, setting) for method in methods_for(problem, setting))
        return next(filter(None, solutions), None)

    # A history that no method keeps is read between blocks.
    return by_first(problem) or history.solve_in_blocks(by_first, problem)


# The methods.


def _has_kernel(problem: Problem, setting: Setting) -> bool:
    return setting.kernels and serves(operands.SERVES, problem)


def _by_kernel(problem: Problem, setting: Setting) -> Solution:
    def definition(problem: Problem, target: Target) -> Solution:
        """What the compiler gets where it cannot call the C++: on a GPU, or for `jax.export`."""
        backend = "auto" if setting.backend == "auto" else "scan"
        fuses = target.fuses and setting.backend != "native" and not fusing.is_short(problem)
        return solver(Setting(backend, target.on_cpu, False, fuses, setting.lacks_prior))(problem)

    hands_over = setting.lacks_prior and handover.applies(problem)
    return primitives.solve(problem, definition, setting.backend, hands_over)


def _by_two_stacks(problem: Problem, setting: Setting) -> Solution:
    natively = functools.partial(windows.fit, backend=setting.backend)
    return two_stacks.solve(problem, natively if setting.backend in _WITH_KERNELS else fits.fit)


def _has_policy_loop(problem: Problem, setting: Setting) -> bool:
    return setting.kernels and policy_loop.applies(problem)


def _suits_fusing(problem: Problem, setting: Setting) -> bool:
    seldom = steering.every(problem.filter) * problem.filter.size >= _LEAST_WORK_PER_ANSWER
    prefers_loop = (seldom or setting.backend == "native") and _has_policy_loop(problem, setting)
    return setting.fuses and fusing.applies(problem) and not prefers_loop


def _suits_unrolling(problem: Problem, setting: Setting) -> bool:
    """A step with a library call or a network in it gains too little."""
    plain = type(problem.filter) is LatticeRLS and policy_of(problem.filter) is None
    return plain and problem.every is None and not setting.on_cpu


METHODS = (
    Method("C++ kernel", _WITH_KERNELS, _has_kernel, _by_kernel),
    Method("two stacks", _HAND_WRITTEN, lambda p, _: two_stacks.applies(p), _by_two_stacks),
    Method("fused", NAMES, _suits_fusing, lambda p, s: fusing.solve(p, s.backend, s.on_cpu)),
    Method(
        "policy around a kernel",
        _WITH_KERNELS,
        _has_policy_loop,
        lambda p, s: policy_loop.solve(p, s.backend),
    ),
    Method(
        "systolic array",
        _HAND_WRITTEN,
        lambda p, _: systolic.applies(p),
        lambda p, s: systolic.solve(p, s.on_cpu),
    ),
    Method(
        "ridge in chunks", _HAND_WRITTEN, lambda p, _: ridge.applies(p), lambda p, _: ridge.solve(p)
    ),
    Method(
        "unrolled steps",
        (*_HAND_WRITTEN, "fused"),
        _suits_unrolling,
        lambda p, _: reference.solve(p, accelerator_unroll(p.samples)),
    ),
    Method("reference", NAMES, lambda p, _: p.every is None, lambda p, _: reference.solve(p)),
)

# The rewrites.


def _chunk_count(problem: Problem, setting: Setting) -> int:
    return chunked.count_for(problem, setting.backend, setting.on_cpu)


def _needs_plain_run(problem: Problem, setting: Setting) -> bool:
    """The C++ has a horizon of its own, but chunks of time have none."""
    if not horizon.applies(problem):
        return False
    plain = problem._replace(filter=without_horizon(problem.filter, None)[0])
    return not _has_kernel(problem, setting) or _chunk_count(plain, setting) > 1


def _from_plain_run(problem: Problem, setting: Setting, inner: Solver) -> Solution:
    return horizon.solve(
        problem, inner, 1 if setting.on_cpu else accelerator_unroll(problem.samples)
    )


def _needs_handover(problem: Problem, setting: Setting) -> bool:
    """It triples a gradient's compile time, and a prior makes it needless. The C++ has its own."""
    return setting.lacks_prior and handover.applies(problem) and not _has_kernel(problem, setting)


def _with_handover(problem: Problem, setting: Setting, inner: Solver) -> Solution:
    # No hand-written form, but still a fused kernel if the setting has one.
    by_steps = setting._replace(backend="fused" if setting.backend == "fused" else "reference")
    return handover.solve(problem, inner, functools.partial(_by_table, by_steps))


REWRITES = (
    Rewrite("horizon from a plain run", _HAND_WRITTEN, _needs_plain_run, _from_plain_run),
    Rewrite(
        "chunks of time",
        ("auto", "parallel"),
        lambda p, s: _chunk_count(p, s) > 1,
        lambda p, s, inner: chunked.solve(p, inner, _chunk_count(p, s)),
    ),
    Rewrite(
        "targets as outputs",
        _HAND_WRITTEN,
        lambda p, _: shared_input.applies(p),
        lambda p, _, inner: shared_input.solve(p, inner),
    ),
    Rewrite("handover", (*_HAND_WRITTEN, "fused"), _needs_handover, _with_handover),
)


def _check(filter: Filter, backend: str) -> None:
    if backend not in NAMES:
        names = ", ".join(map(repr, NAMES))
        raise ValueError(f"`backend` must be one of {names}, not {backend!r}.")
    obstacle = None if type(filter) is SlidingWindowRLS else operands.obstacle(filter)
    failure, on_cpu = library.load().failure, _machine.computes_on_cpu()
    if backend == "native" and (reason := obstacle or failure):
        raise ValueError(f'backend="native" cannot be used: {reason.rstrip(".")}. Use "auto".')
    if backend == "fused" and failure and on_cpu:
        raise refusal(failure.rstrip("."))
    if backend == "parallel" and (cause := chunked.obstacle(filter)):
        raise ValueError(f'backend="parallel" cannot be used: {cause}. Use "auto".')
    if backend in ("auto", "parallel") and failure and on_cpu and not obstacle:
        _tell_once(failure)


@functools.cache
def _tell_once(failure: str) -> None:
    message = f"rls_jax gives the same results, but far more slowly, because {failure}"
    warnings.warn(message, RuntimeWarning, stacklevel=1)

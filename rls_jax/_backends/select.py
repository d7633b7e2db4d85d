"""Which method runs a problem: the first row of `_TABLE` that applies to it."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from .. import _machine
from .._filters import steering
from .._filters.lattice import LatticeRLS
from .._filters.policy import policy_of
from .._filters.protocol import Filter
from .._filters.sliding_window import SlidingWindowRLS
from .._math import count_of
from . import fusing, history, horizon, policy_loop, reference, ridge
from .fused.graph import UnsupportedError
from .fused.primitives import refusal
from .native import library, operands, primitives, windows
from .native.definition import Target
from .problem import Problem, Solution, Solver
from .rls import chunked, handover, shared_input, systolic
from .window import fits, two_stacks

NAMES = ("auto", "native", "scan", "parallel", "fused", "reference")

# A gradient plans about this many numbers for each entry of a chunk's triangle. Chunks may take
# this share of the device's memory, which is taken to be the last if it is not known.
_NUMBERS_PER_ENTRY, _MEMORY_SHARE, _USUAL_MEMORY = 2**10, 1 / 32, 2**36
# With fewer, chunks would hardly repay their two passes and their compilation.
_LEAST_CHUNKS, _LEAST_SAMPLES = 8, 4096
# The chunks that fill the widest register, and the cores beyond which combining them dominates.
_CHUNKS_PER_CORE, _MOST_CORES = 16, 16
# From this many weights times samples between a policy's answers, the C++ kernel beats a fused one.
_LEAST_WORK_PER_ANSWER = 256


class Options(NamedTuple):
    """What may be used."""

    backend: str
    on_cpu: bool
    kernel: bool = True
    chunks: bool = True
    # These two restate the problem or its derivative, and then go on down the table.
    as_outputs: bool = False
    handover: bool = False
    fuses: bool = False


class Method(NamedTuple):
    name: str
    applies: Callable[[Problem, Options], bool]
    solve: Callable[[Problem, Options], Solution]


def select(problem: Problem, options: Options) -> Method:
    return next(method for method in _TABLE if method.applies(problem, options))


def solve(problem: Problem, options: Options) -> Solution:
    return select(problem, options).solve(problem, options)


def solve_on(problem: Problem, backend: str, lacks_prior: bool) -> Solution:
    """The entry, which checks the user's choice."""
    _check(problem.filter, backend)
    fast, kernel = backend not in ("fused", "reference"), backend in ("auto", "native", "parallel")
    on_cpu = backend == "native" or _machine.computes_on_cpu()  # The compiler checks the former.
    fuses = backend == "fused" or (backend in ("auto", "parallel") and fusing.repays(problem))
    # The handover triples a gradient's compile time in plain JAX, and a prior makes it needless.
    options = Options(backend, on_cpu, kernel, fast, fast, lacks_prior, fuses)
    return solve(problem, options)


def _solver(options: Options, **changes: Any) -> Solver:
    return functools.partial(solve, options=options._replace(**changes))


def chunk_count(problem: Problem, options: Options) -> int:
    """Into how many chunks to cut time. On a CPU they never make up for their compilation."""
    whole = problem.length is None and problem.every is None
    if not (options.chunks and whole) or chunked.obstacle(problem.filter):
        return 1
    # In chunks, each output is a channel.
    channels = max(count_of(problem.channels + problem.filter._target_shape), 1)
    each = channels * problem.filter.size**2 * _NUMBERS_PER_ENTRY * problem.d.dtype.itemsize
    memory = _MEMORY_SHARE * (_machine.device_memory() or _USUAL_MEMORY)
    affordable = min(math.isqrt(problem.samples), int(memory // each))
    if options.backend == "parallel":
        on_cpu = _CHUNKS_PER_CORE * min(_machine.cores(), _MOST_CORES)
        return on_cpu if options.on_cpu else max(affordable, _LEAST_CHUNKS)
    repays = problem.samples >= _LEAST_SAMPLES and affordable >= _LEAST_CHUNKS
    return affordable if options.backend == "auto" and not options.on_cpu and repays else 1


def _has_kernel(problem: Problem, options: Options) -> bool:
    usable = options.kernel and options.on_cpu and not library.load().failure
    return usable and not operands.obstacle(problem.filter)


def _suits_outputs(problem: Problem, options: Options) -> bool:
    """Chunks of time come first, and each of their passes is then rewritten."""
    return (
        options.as_outputs and shared_input.applies(problem) and chunk_count(problem, options) <= 1
    )


def _suits_policy_loop(problem: Problem, options: Options) -> bool:
    has_policy = policy_of(problem.filter) is not None
    return (
        has_policy
        and _has_kernel(problem, options)
        and problem.samples > 0
        and problem.query is None
        and problem.filter._horizon == 1
    )


def _suits_primitive(problem: Problem, options: Options) -> bool:
    asks_for_chunks = options.backend == "parallel" and chunk_count(problem, options) > 1
    if asks_for_chunks or policy_of(problem.filter) is not None:
        return False
    if problem.every and not operands.keeps_history(problem.filter):
        return False
    # Only the compiler knows the device, and the channels that `vmap` adds. So for an accelerator
    # too the primitive waits for it, and then goes on down the table.
    waits = options.kernel and not options.on_cpu and options.backend == "auto"
    return _has_kernel(problem, options) or (waits and not operands.obstacle(problem.filter))


def _by_primitive(problem: Problem, options: Options) -> Solution:
    def plainly(problem: Problem, target: Target) -> Solution:
        fuses = target.fuses and options.backend != "native" and not fusing.is_short(problem)
        return solve(problem, options._replace(on_cpu=target.on_cpu, kernel=False, fuses=fuses))

    hands_over = _suits_handover(problem, options)
    return primitives.solve(problem, plainly, options.backend, hands_over=hands_over)


def _in_chunks(problem: Problem, options: Options) -> Solution:
    return chunked.solve(problem, _solver(options, chunks=False), chunk_count(problem, options))


def _suits_handover(problem: Problem, options: Options) -> bool:
    return options.handover and handover.applies(problem)


def _with_handover(problem: Problem, options: Options) -> Solution:
    options = options._replace(handover=False)
    backend = "fused" if options.backend == "fused" else "reference"
    by_steps = _solver(options, backend=backend, kernel=False, chunks=False)
    return handover.solve(problem, _solver(options), by_steps)


def _with_horizon(problem: Problem, options: Options) -> Solution:
    unroll = 1 if options.on_cpu else reference.accelerator_unroll(problem.samples)
    return horizon.solve(problem, _solver(options), unroll)


def _is_fast(applies: Callable[[Problem], bool]) -> Callable[[Problem, Options], bool]:
    return lambda problem, options: (
        options.backend not in ("fused", "reference") and applies(problem)
    )


def _window_fitter(options: Options) -> two_stacks.Fitter:
    if not options.kernel:
        return fits.fit
    return functools.partial(windows.fit, backend=options.backend)


def _suits_unrolling(problem: Problem, options: Options) -> bool:
    """A step with a library call or a network in it gains too little."""
    plain = type(problem.filter) is LatticeRLS and policy_of(problem.filter) is None
    return plain and not options.on_cpu and options.backend != "reference"


def _suits_fusing(problem: Problem, options: Options) -> bool:
    seldom = steering.every(problem.filter) * problem.filter.size >= _LEAST_WORK_PER_ANSWER
    has_faster = seldom and _suits_policy_loop(problem, options)
    return options.fuses and fusing.applies(problem) and not has_faster


def _fused(problem: Problem, options: Options) -> Solution:
    try:
        return fusing.solve(problem, options.backend, options.on_cpu)
    except UnsupportedError as error:
        if options.backend == "fused":
            raise refusal(str(error)) from None
    return solve(problem, options._replace(fuses=False))


_TABLE = (
    Method(
        "query from the history",
        lambda problem, _: problem.query is not None and not problem.filter._has_covariance,
        lambda problem, options: history.answer_from_history(_solver(options), problem),
    ),
    Method(
        "targets as outputs",
        _suits_outputs,
        lambda problem, options: shared_input.solve(problem, _solver(options, as_outputs=False)),
    ),
    Method("kernel", _suits_primitive, _by_primitive),
    Method("horizon from a plain run", _is_fast(horizon.applies), _with_horizon),
    Method(
        "two stacks",
        _is_fast(two_stacks.applies),
        lambda problem, options: two_stacks.solve(problem, _window_fitter(options)),
    ),
    Method("chunks", lambda problem, options: chunk_count(problem, options) > 1, _in_chunks),
    Method("handover", _suits_handover, _with_handover),
    Method("fused", _suits_fusing, _fused),
    Method(
        "history by blocks",
        lambda problem, _: problem.every is not None,
        lambda problem, options: history.solve_in_blocks(_solver(options), problem),
    ),
    Method(
        "policy around a kernel",
        _suits_policy_loop,
        lambda problem, options: policy_loop.solve(problem, options.backend),
    ),
    Method(
        "systolic array",
        _is_fast(systolic.applies),
        lambda problem, options: systolic.solve(problem, options.on_cpu),
    ),
    Method("ridge in chunks", _is_fast(ridge.applies), lambda problem, _: ridge.solve(problem)),
    Method(
        "unrolled steps",
        _suits_unrolling,
        lambda problem, _: reference.solve(problem, reference.accelerator_unroll(problem.samples)),
    ),
    Method("reference", lambda *_: True, lambda problem, _: reference.solve(problem)),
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

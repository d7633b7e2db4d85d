"""Which method runs a problem: the first row of `_TABLE` that applies to it."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

from .. import _machine
from .._filters.lattice import LatticeRLS
from .._filters.policy import policy_of
from .._filters.protocol import Filter
from .._filters.sliding_window import SlidingWindowRLS
from . import policy_loop, reference
from .history import History, solve_in_blocks
from .native import library, operands, primitives, windows
from .problem import Problem, Solution
from .rls import chunked, shared_input, systolic
from .window import fits, two_stacks

NAMES = ("auto", "native", "scan", "parallel", "reference")

# A gradient plans about 4 kB for each entry of a chunk's triangle, so this is about 2 GB.
_MOST_ENTRIES = 2**19
# With fewer, chunks would hardly repay their two passes. That is reasoned, not measured.
_LEAST_CHUNKS, _LEAST_SAMPLES = 8, 4096
# The chunks that fill the widest register, and the cores beyond which combining them dominates.
_CHUNKS_PER_CORE, _MOST_CORES = 16, 16


class Options(NamedTuple):
    """What may be used."""

    backend: str
    on_cpu: bool
    kernel: bool = True
    chunks: bool = True


class Method(NamedTuple):
    name: str
    applies: Callable[[Problem, Options], bool]
    solve: Callable[[Problem, Options], Solution]


def select(problem: Problem, options: Options) -> Method:
    return next(method for method in _TABLE if method.applies(problem, options))


def solve(problem: Problem, options: Options) -> Solution:
    return select(problem, options).solve(problem, options)


def solve_with_history(
    problem: Problem, backend: str, every: int | None
) -> tuple[Solution, History]:
    """The entry, which checks the user's choice. Without `every`, the history is empty."""
    _check(problem.filter, backend)
    options = Options(backend, _machine.computes_on_cpu(), backend not in ("scan", "reference"))
    if not every:
        return solve(problem, options), History()
    if select(problem, options).name == "two stacks" and every < two_stacks.SHORTEST_SEGMENT:
        return two_stacks.solve(problem, _window_fitter(options), every)
    return solve_in_blocks(functools.partial(solve, options=options), problem, every)


def chunk_count(problem: Problem, options: Options) -> int:
    """Into how many chunks to cut time. On a CPU they never make up for their compilation."""
    if not options.chunks or chunked.obstacle(problem.filter) or problem.length is not None:
        return 1
    entries = max(math.prod(problem.channels), 1) * problem.filter.size**2
    affordable = min(math.isqrt(problem.samples), _MOST_ENTRIES // entries)
    if options.backend == "parallel":
        on_cpu = _CHUNKS_PER_CORE * min(_machine.cores(), _MOST_CORES)
        return on_cpu if options.on_cpu else max(affordable, _LEAST_CHUNKS)
    repays = problem.samples >= _LEAST_SAMPLES and affordable >= _LEAST_CHUNKS
    return affordable if options.backend == "auto" and not options.on_cpu and repays else 1


def _has_kernel(problem: Problem, options: Options) -> bool:
    usable = options.kernel and options.on_cpu and not library.load().failure
    return usable and not operands.obstacle(problem.filter)


def _suits_policy_loop(problem: Problem, options: Options) -> bool:
    has_policy = policy_of(problem.filter) is not None
    return has_policy and _has_kernel(problem, options) and problem.samples > 0


def _suits_primitive(problem: Problem, options: Options) -> bool:
    asks_for_chunks = options.backend == "parallel" and chunk_count(problem, options) > 1
    if asks_for_chunks or policy_of(problem.filter) is not None:
        return False
    # Only the compiler knows the device, and the channels that `vmap` adds. So for an accelerator
    # too the primitive waits for it, and then goes on down the table.
    waits = options.kernel and not options.on_cpu and options.backend == "auto"
    return _has_kernel(problem, options) or (waits and not operands.obstacle(problem.filter))


def _by_primitive(problem: Problem, options: Options) -> Solution:
    def plainly(problem: Problem, on_cpu: bool) -> Solution:
        _check_device(options.backend, on_cpu)
        return solve(problem, options._replace(on_cpu=on_cpu, kernel=False))

    return primitives.solve(problem, plainly, exported=options.backend == "native")


def _in_chunks(problem: Problem, options: Options) -> Solution:
    each_chunk = functools.partial(solve, options=options._replace(chunks=False))
    return chunked.solve(problem, each_chunk, chunk_count(problem, options))


def _window_fitter(options: Options) -> two_stacks.Fitter:
    if not options.kernel:
        return fits.fit
    return functools.partial(windows.fit, exported=options.backend == "native")


def _suits_unrolling(problem: Problem, options: Options) -> bool:
    """A step with a library call or a network in it gains too little."""
    plain = type(problem.filter) is LatticeRLS and policy_of(problem.filter) is None
    return plain and not options.on_cpu


_TABLE = (
    Method(
        "reference",
        lambda _, options: options.backend == "reference",
        lambda problem, _: reference.solve(problem),
    ),
    Method(
        "two stacks",
        lambda problem, _: two_stacks.applies(problem),
        lambda problem, options: two_stacks.solve(problem, _window_fitter(options), None)[0],
    ),
    Method(
        "policy around a kernel",
        _suits_policy_loop,
        lambda problem, options: policy_loop.solve(problem, options.backend == "native"),
    ),
    Method("kernel", _suits_primitive, _by_primitive),
    Method("chunks", lambda problem, options: chunk_count(problem, options) > 1, _in_chunks),
    Method(
        "systolic array",
        lambda problem, _: systolic.applies(problem),
        lambda problem, options: shared_input.solve(problem, options.on_cpu),
    ),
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
    _check_device(backend, on_cpu)
    if backend == "parallel" and (cause := chunked.obstacle(filter)):
        raise ValueError(f'backend="parallel" cannot be used: {cause}. Use "auto".')
    if backend in ("auto", "parallel") and failure and on_cpu and not obstacle:
        _tell_once(failure)


def _check_device(backend: str, on_cpu: bool) -> None:
    if backend == "native" and not on_cpu:
        raise ValueError('backend="native" runs only on a CPU. Use "auto" on this device.')


@functools.cache
def _tell_once(failure: str) -> None:
    message = f"rls_jax gives the same results, but far more slowly, because {failure}"
    warnings.warn(message, RuntimeWarning, stacklevel=1)

"""What the terminal shows: notes, progress, and failures in one line."""

import codecs
import contextlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click
from tqdm import tqdm

from .. import _files

_SIGNALS = "SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK"
_SPELLED = {"λ": "lambda", "δ": "delta", "−": "-", "×": "x"}


def note(message: str) -> None:
    tqdm.write(f"Note: {message}", file=sys.stderr)


def progress(description: str, total: int, unit: str) -> tqdm:
    """A bar that is shown only on a terminal."""
    return tqdm(
        desc=description, total=total, unit=unit, unit_scale=total > 999, disable=None, leave=False
    )


def describe_forgetting(factor: float) -> str:
    if factor == 1:
        return "λ = 1 (no forgetting)"
    return f"λ = {factor:.7g} (a memory of {1 / (1 - factor):,.0f} samples)"


def report_filter(f: Any) -> None:
    click.echo(f"Filter: {f.name}, δ = {f.regularization:.3g}")
    click.echo(describe_forgetting(float(f.forgetting)))


def print_in_any_encoding() -> None:
    """A pipe on Windows has cp1252, which lacks Greek letters."""

    def spell(error: Any) -> tuple[str, int]:
        letters = error.object[error.start : error.end]
        escaped = (
            _SPELLED.get(a) or a.encode("ascii", "backslashreplace").decode() for a in letters
        )
        return "".join(escaped), error.end

    codecs.register_error("rls_jax_spell", spell)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="rls_jax_spell")


def _end_at_once(number: int, _: Any) -> None:
    for path in list(_files.TEMPORARY):
        _files.discard(path)
    with contextlib.suppress(OSError, RuntimeError, AttributeError):
        sys.stdout.flush()
    os._exit(128 + number)


def _unwind(number: int, _: Any) -> None:
    raise SystemExit(128 + number)


@contextlib.contextmanager
def _on_signals(handler: Callable) -> Iterator[None]:
    """Except those that are ignored, as under `nohup`, or that end the process already."""
    numbers = [getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)]
    free = [n for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, _end_at_once)]
    previous = {number: signal.signal(number, handler) for number in free}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


def ending_at_once() -> contextlib.AbstractContextManager:
    """For a process of its own. An exception could be lost in a callback, or unwind under XLA."""
    return _on_signals(_end_at_once)


@contextlib.contextmanager
def plain_failures() -> Iterator[None]:
    """Show no traceback for bad input, and see to it that a signal leaves no drafts."""
    try:
        with _on_signals(_unwind), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            yield
    except (ValueError, MemoryError, OSError) as error:
        message = " ".join(str(error).splitlines()) or type(error).__name__
        if isinstance(error, OSError) and error.filename is not None:
            message = f"{str(error.filename)!r}: {error.strerror}."
        raise click.ClickException(message) from error

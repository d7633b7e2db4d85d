"""What the terminal shows: notes, progress, and failures in one line."""

import contextlib
import signal
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click
from tqdm import tqdm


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


@contextlib.contextmanager
def plain_failures() -> Iterator[None]:
    """Show no traceback for bad input, and let a signal unwind the stack so that drafts go."""

    def stop(number: int, _: Any) -> None:
        raise SystemExit(128 + number)

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            yield
    except (ValueError, MemoryError, OSError) as error:
        message = " ".join(str(error).splitlines()) or type(error).__name__
        if isinstance(error, OSError) and error.filename is not None:
            message = f"{str(error.filename)!r}: {error.strerror}."
        raise click.ClickException(message) from error
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)

"""The progress bar of `fit`."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def reporter(shown: bool, steps: int) -> Iterator[Callable[[float], None]]:
    """Yields the function to call with the objective after each step."""
    if not shown:
        yield lambda _: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm: install the extra `progress`.") from error
    with tqdm(total=steps, desc="fit", unit="step") as bar:

        def report(value: float) -> None:
            bar.set_postfix(objective=f"{value:.6g}", refresh=False)
            bar.update()

        yield report
        bar.total = bar.n

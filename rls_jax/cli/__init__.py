"""The command line, `rls-jax`."""

import gc
import importlib.util
import sys

_EXTRA = ("click", "soundfile", "tqdm", "matplotlib")


def main() -> None:
    """Run the command that `sys.argv` names."""
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        sys.exit(f"Error: rls-jax needs {', '.join(missing)}: pip install 'rls-jax[cli]'")
    from . import _console

    _console.print_in_any_encoding()
    with _console.ending_at_once():
        from ._commands import commands

        gc.freeze()  # Collections need not search all that JAX has imported, which saves 0.3 s.
        commands(prog_name="rls-jax")

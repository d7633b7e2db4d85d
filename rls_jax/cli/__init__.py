"""The command line, `rls-jax`."""

import importlib.util
import sys

_EXTRA = ("click", "scipy", "soundfile", "tqdm", "matplotlib")


def main() -> None:
    """Run the command that `sys.argv` names."""
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        sys.exit(f"Error: rls-jax needs {', '.join(missing)}: pip install 'rls-jax[cli]'")
    from ._commands import commands

    commands(prog_name="rls-jax")

import re

from click.testing import CliRunner

from rls_jax.cli._commands import commands


def invoke(*arguments, code=0, input=None):
    result = CliRunner().invoke(commands, list(map(str, arguments)), input, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def number(label, result):
    return float(re.search(re.escape(label) + r"([-+]?[\d.]+)", result.stdout)[1])

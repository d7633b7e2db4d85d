"""The command as a process of its own: signals, consoles and full disks."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs its signals")]

CANCEL = ["cancel", "far.wav", "mic.mp3", "--taps", "4", "--forgetting", "1", "-o", "out.flac"]


@pytest.fixture(autouse=True)
def _recordings():
    far, near = 0.1 * np.random.default_rng(0).standard_normal((2, 48000))
    soundfile.write("far.wav", far, 16000)
    soundfile.write("mic.mp3", far / 2 + near, 16000)
    Path("out.flac").write_text("an earlier result")


def command(arguments, before="", **environment):
    program = f"{before}\nfrom rls_jax.cli import main\nmain()"
    environment = os.environ | {"TMPDIR": os.getcwd()} | environment
    return subprocess.run(
        [sys.executable, "-c", program, *arguments], capture_output=True, env=environment
    )


def assert_nothing_changed():
    assert sorted(os.listdir()) == ["far.wav", "mic.mp3", "out.flac"]
    assert Path("out.flac").read_text() == "an earlier result"


@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP"])
def test_a_signal_ends_it_even_where_exceptions_are_lost(name):
    before = f"""
import signal
from rls_jax.cli import _canceller
class Finalized:
    def __del__(self):
        signal.raise_signal(signal.{name})
        signal.getsignal(signal.{name})
signal.signal(signal.{name}, signal.SIG_DFL)
choose = _canceller.choose
_canceller.choose = lambda *arguments: Finalized() and choose(*arguments)
"""
    assert command(CANCEL, before).returncode == 128 + getattr(signal, name)
    assert_nothing_changed()


def test_a_flac_whose_last_bytes_find_no_room_is_not_saved():
    assert command([*CANCEL[:-1], "whole.flac"]).returncode == 0
    room = os.path.getsize("whole.flac") - 100
    os.remove("whole.flac")
    before = f"""
import resource
from rls_jax.cli import _writing
encode = _writing._encode
def cramped(*arguments):
    resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
    encode(*arguments)
_writing._encode = cramped
"""
    done = command(CANCEL, before)
    assert done.returncode == 1
    assert b"Is the disk full?" in done.stderr
    assert_nothing_changed()


@pytest.mark.parametrize("arguments", [["--help"], CANCEL])
def test_a_console_without_greek_letters(arguments):
    done = command(arguments, PYTHONIOENCODING="cp1252")
    assert done.returncode == 0
    assert b"lambda" in done.stdout

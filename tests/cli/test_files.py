"""Files as other programs leave them: written to a pipe, cut short, or of another kind."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile

from rls_jax.cli._reading import open_recording

from .running import invoke

RATE = 8000
X = np.round(3000 * np.random.default_rng(0).standard_normal(20_000)) / 2**15


def read(name):
    recording = open_recording(Path(name))
    return recording.read(0, recording.samples)[:, 0]


def overwrite(name, mark, offset, replacement):
    data = bytearray(Path(name).read_bytes())
    start = data.index(mark) + offset
    data[start : start + len(replacement)] = replacement
    Path(name).write_bytes(data)


def test_a_flac_without_a_length_is_read_to_its_end():
    soundfile.write("a.flac", X, RATE)
    overwrite("a.flac", b"fLaC", 22, bytes(20))
    np.testing.assert_array_equal(read("a.flac"), X)


@pytest.mark.parametrize("declared", [0, 2**31 - 1, 2**32 - 1])
def test_a_wav_without_a_length_is_read_to_its_end(declared):
    soundfile.write("a.wav", X, RATE)
    overwrite("a.wav", b"RIFF", 4, min(declared + 36, 2**32 - 1).to_bytes(4, "little"))
    overwrite("a.wav", b"data", 4, declared.to_bytes(4, "little"))
    np.testing.assert_array_equal(read("a.wav"), X)


def test_a_stale_length_gets_a_note(capsys):
    soundfile.write("a.wav", X, RATE)
    overwrite("a.wav", b"data", 4, (1000).to_bytes(4, "little"))
    np.testing.assert_array_equal(read("a.wav"), X[:500])
    assert "The last 39000 bytes of 'a.wav' were not read" in capsys.readouterr().err


def id3(size):
    return b"ID3\3\0\0" + bytes(size >> shift & 127 for shift in (21, 14, 7, 0)) + b"\xff" * size


@pytest.mark.parametrize("format", ["WAV", "AIFF", "FLAC", "OGG", "MP3"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (b"", b"LIST" + (40).to_bytes(4, "little") + b"INFO" + bytes(36)),
        (b"", b"APETAGEX" + (2000).to_bytes(4, "little") + b"a recorded call " * 25),
        (id3(100_000), b"TAG" + bytes(125)),
    ],
    ids=["chunk", "ape", "id3"],
)
def test_tags_are_no_sound(format, before, after, capsys):
    soundfile.write("a", X, RATE, format=format)
    expected = read("a")
    Path("a").write_bytes(before + Path("a").read_bytes() + after)
    np.testing.assert_array_equal(read("a"), expected)
    assert not capsys.readouterr().err


def test_an_mp3_whose_length_is_misjudged_gets_a_note(capsys):
    # A loud start makes the length that its first frame suggests far too short.
    signal = np.concatenate([X, 1e-3 * np.sin(np.arange(100_000) / 9)])
    soundfile.write("a.mp3", signal, 44100, bitrate_mode="VARIABLE", compression_level=0.1)
    data = Path("a.mp3").read_bytes()
    Path("a.mp3").write_bytes(data[data.index(data[:2], 100) :])
    assert len(read("a.mp3")) == len(soundfile.read("a.mp3")[0]) < len(signal)
    assert "were not read" in capsys.readouterr().err


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_an_ogg_may_lack_its_last_flag_but_may_not_be_chained(subtype):
    soundfile.write("a.ogg", np.tile(X, 4), RATE, subtype)
    data = Path("a.ogg").read_bytes()
    Path("a.ogg").write_bytes(data.rpartition(b"OggS")[0])
    assert len(read("a.ogg")) == len(soundfile.read("a.ogg")[0]) > len(X)
    Path("a.ogg").write_bytes(2 * data)
    with pytest.raises(ValueError, match="several Ogg streams"):
        read("a.ogg")


@pytest.mark.parametrize("channels", [1, 64])
@pytest.mark.parametrize(
    "format", ["WAV", "WAVEX", "RF64", "W64", "AIFF", "CAF", "AU", "NIST", "OGG"]
)
def test_a_truncated_file_is_refused(format, channels):
    subtype = None if format in ("NIST", "OGG") else "FLOAT"
    soundfile.write("a", np.tile(X[:2000, None], channels), RATE, subtype, format=format)
    assert len(read("a")) == 2000
    os.truncate("a", os.path.getsize("a") * 9 // 10)
    with pytest.raises(ValueError, match="truncated"):
        read("a")


def test_gsm_which_cannot_seek():
    soundfile.write("a.wav", X, RATE, "GSM610")
    with soundfile.SoundFile("a.wav") as file:
        np.testing.assert_array_equal(read("a.wav"), file.read(file.frames))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_named_pipe():
    soundfile.write("a.flac", X, RATE)
    os.mkfifo("pipe")
    data = Path("a.flac").read_bytes()
    threading.Thread(target=Path("pipe").write_bytes, args=[data], daemon=True).start()
    np.testing.assert_array_equal(read("pipe"), X)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.raw", X.tobytes(), "no header.*ffmpeg"),
        ("a.csv", b"far,near\n0.1,0.2\n", "Convert a table to .npy"),
        ("a.m4a", b"\0\0\0\x1cftypM4A " + bytes(99), "M4A.*WAV or FLAC"),
        ("a.npy", b"\x93NUMPY\1\0\x10\0{'descr': ('<f8'" + bytes(99), "broken"),
    ],
    ids=["raw", "text", "m4a", "npy"],
)
def test_what_cannot_be_read_gets_a_remedy(name, data, message):
    Path(name).write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read(name)


@pytest.mark.parametrize(
    ("dtype", "unit", "offset"), [("i2", 2**15, 0), ("i4", 2**31, 0), ("u1", 128, 128)]
)
def test_integers_go_to_wav_on_their_own_scale(dtype, unit, offset):
    np.save("é x.npy", np.round(unit * X[::-1] + offset).astype(dtype))
    np.save("é d.npy", np.round(unit * X + offset).astype(dtype))
    invoke("cancel", "é x.npy", "é d.npy", "--taps", 1, "--rate", RATE, "-o", "声.wav")
    np.testing.assert_allclose(soundfile.read("声.wav")[0][5000:], X[5000:], atol=0.02)

"""Echo cancelling and dereverberation in subbands, written with the library's public names."""

from ._echo import cancel_echo
from ._reverberation import dereverberate

__all__ = ["cancel_echo", "dereverberate"]

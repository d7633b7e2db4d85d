"""Echo cancelling and dereverberation in subbands."""

from ._echo import cancel_echo
from ._live import EchoCanceller
from ._reverberation import dereverberate

__all__ = ["EchoCanceller", "cancel_echo", "dereverberate"]

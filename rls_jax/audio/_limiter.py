"""Seeing to it that taking an echo out never makes a recording louder."""

import numpy as np
from jaxtyping import Float, Inexact

Samples = Inexact[np.ndarray, "channels time"]

# A voice and an echo may cancel each other for a moment, so one frame may gain this much power.
_MOMENTARY = 1.6
# A part of a frame may also gain this share of the energy of the frame that it borders on.
_NEIGHBOUR, _SLICES = 0.4, 32
# Over about sixteen frames, nothing may be gained.
_KEPT = 1 - 1 / 16


class Limiter:
    """Subtracts only as much of an estimated echo as does no harm. That is nearly always all."""

    def __init__(self, channels: int, frame: int) -> None:
        self.frame = frame
        self.sums, self.last = np.zeros((2, channels)), np.ones(channels)

    def __call__(self, mixture: Samples, cleaned: Samples) -> Samples:
        """Blocks come in order. Their lengths should be multiples of the frame."""
        if not mixture.shape[1]:
            return cleaned
        echo = mixture - cleaned
        pairs = (mixture, mixture), (mixture, echo), (echo, echo)
        slices = np.stack([self._by_slices(a, b) for a, b in pairs])
        own, common, power = slices.sum(-1)
        # Where a sound sets in or stops within a frame, its quiet part needs a limit of its own.
        around = _NEIGHBOUR * np.pad(own, [(0, 0), (1, 1)], "edge")[..., None]
        starts = _largest_share(*slices.cumsum(-1), around[:, :-2])
        ends = _largest_share(*slices[..., ::-1].cumsum(-1), around[:, 2:])
        whole = _largest_share(own, common, power, 0), self._lasting(common, power)
        shares = np.min([starts.min(-1), ends.min(-1), *whole], 0)
        if shares.min() == 1 and self.last.min() == 1:
            return cleaned

        # A share that jumped would click. So it rises slowly, though it must fall at once.
        share = np.repeat(shares, self.frame, 1)[:, : mixture.shape[1]]
        before = np.column_stack([self.last, shares[:, :-1]])
        ramp = np.minimum(np.arange(mixture.shape[1]) % self.frame / self.frame * 2, 1)[None]
        start = np.repeat(np.minimum(before, shares), self.frame, 1)[:, : mixture.shape[1]]
        self.last, share = shares[:, -1], start + ramp * (share - start)
        return np.where(share == 1, cleaned, mixture - share * echo).astype(cleaned.dtype)

    def _by_slices(self, a: Samples, b: Samples) -> Float[np.ndarray, "channels frames slices"]:
        products = (a.astype(np.result_type(a.dtype, float)) * b.conj()).real
        padded = np.pad(products, [(0, 0), (0, -a.shape[1] % self.frame)])
        edges = np.arange(0, self.frame, max(self.frame // _SLICES, 1))
        return np.add.reduceat(padded.reshape(len(a), -1, self.frame), edges, -1)

    def _lasting(
        self, common: np.ndarray, power: np.ndarray
    ) -> Float[np.ndarray, "channels frames"]:
        shares = np.empty_like(power)
        for frame in range(power.shape[1]):
            self.sums = _KEPT * self.sums + [common[:, frame], power[:, frame]]
            shares[:, frame] = _ratio(2 * self.sums[0], self.sums[1])
            # A wild estimate must not hold the filter back for long after it has recovered.
            self.sums *= np.clip(shares[:, frame], 0.25, 1)
        return shares


def _largest_share(
    own: np.ndarray, common: np.ndarray, power: np.ndarray, slack: np.ndarray | float
) -> np.ndarray:
    """The s for which |mixture − s·echo|² reaches its limit, from the products of the two."""
    return _ratio(common + np.sqrt(common**2 + ((_MOMENTARY - 1) * own + slack) * power), power)


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(b > 0, a / np.where(b > 0, b, 1), 1).clip(0, 1)

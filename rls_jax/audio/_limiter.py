"""Seeing to it that taking an echo out never makes a recording louder."""

import numpy as np
from jaxtyping import Float, Inexact

Samples = Inexact[np.ndarray, "channels time"]
Products = Float[np.ndarray, "3 ..."]  # Mixture by mixture, mixture by echo, and echo by echo.

# A voice and an echo may cancel each other for a moment, so one frame may gain this much power.
_MOMENTARY = 1.6
# A part of a frame may also gain this share of the energy of the frame that it borders on.
_NEIGHBOUR, _SLICES = 0.4, 32
_ONSET = 100.0  # In energy, from one frame to the next.
# Over about sixteen frames, nothing may be gained.
_KEPT = 1 - 1 / 16


class Limiter:
    """Subtracts only as much of an estimated echo as does no harm. That is nearly always all."""

    def __init__(self, channels: int, frame: int) -> None:
        self.frame, self.slice = frame, max(frame // _SLICES, 1)
        self.sums, self.last = np.zeros((2, channels)), np.ones(channels)

    def __call__(self, mixture: Samples, cleaned: Samples) -> Samples:
        """Blocks come in order. Their lengths should be multiples of the frame."""
        if not mixture.shape[1]:
            return cleaned
        echo = mixture - cleaned
        pairs = (mixture, mixture), (mixture, echo), (echo, echo)
        slices = np.stack([self._by_slices(a, b) for a, b in pairs])
        totals = slices.sum(-1)
        shares = np.minimum(_largest_share(totals, 0), self._lasting(*totals[1:]))
        around = np.pad(totals[0], [(0, 0), (1, 1)], "edge")[..., None]
        # Where a sound sets in or stops within a frame, the quiet part needs a limit of its own.
        starts = _limit_starts(slices, around[:, :-2])
        ends = _limit_starts(slices[..., ::-1], around[:, 2:])[..., ::-1]
        before, self.last = np.column_stack([self.last, shares[:, :-1]]), shares[:, -1]
        if min(a.min() for a in (shares, before, starts, ends)) == 1:
            return cleaned

        # A share that jumped would click. So it rises slowly, unless an onset hides that.
        is_onset = totals[0] > _ONSET * around[:, :-2, 0]
        first = np.where(is_onset, shares, np.minimum(before, shares))[..., None]
        places = np.arange(self.frame)
        ramped = first + np.minimum(2 * places / self.frame, 1)[None, None] * (
            shares[..., None] - first
        )
        share = np.minimum(ramped, np.minimum(starts, ends)[..., places // self.slice])
        share = share.reshape(len(echo), -1)[:, : echo.shape[1]]
        return np.where(share == 1, cleaned, mixture - share * echo).astype(cleaned.dtype)

    def _by_slices(self, a: Samples, b: Samples) -> Float[np.ndarray, "channels frames slices"]:
        products = (a.astype(np.result_type(a.dtype, float)) * b.conj()).real
        padded = np.pad(products, [(0, 0), (0, -a.shape[1] % self.frame)])
        edges = np.arange(0, self.frame, self.slice)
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


def _limit_starts(slices: Products, neighbour: np.ndarray) -> np.ndarray:
    """For each slice, the share that all the starts of its frame which hold it allow."""
    shares = _largest_share(slices.cumsum(-1), _NEIGHBOUR * neighbour)
    return np.minimum.accumulate(shares[..., ::-1], -1)[..., ::-1]


def _largest_share(products: Products, slack: np.ndarray | float) -> np.ndarray:
    """The s for which |mixture − s·echo|² reaches its limit."""
    own, common, power = products
    return _ratio(common + np.sqrt(common**2 + ((_MOMENTARY - 1) * own + slack) * power), power)


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(b > 0, a / np.where(b > 0, b, 1), 1).clip(0, 1)

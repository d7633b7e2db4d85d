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


class OutputLimiter:
    """Subtracts only as much of an estimated echo as does no harm. That is nearly always all."""

    def __init__(self, channels: int, frame: int) -> None:
        self.frame, self.slice = frame, max(frame // _SLICES, 1)
        self.sums, self.last = np.zeros((2, channels)), np.ones(channels)

    def __call__(self, mixture: Samples, cleaned: Samples) -> Samples:
        """Blocks come in order. Their lengths should be multiples of the frame."""
        if not mixture.shape[1]:
            return cleaned
        echo = mixture - cleaned
        slices = self._by_slices(mixture, echo)
        totals = slices.sum(-1)
        lasting = self._lasting(*totals[1:])
        around = np.hstack([totals[0, :, :1], totals[0], totals[0, :, -1:]])[..., None]
        if min(lasting.min(), self.last.min()) == 1 and _is_harmless(slices, around):
            return cleaned

        shares = np.minimum(_largest_share(totals, 0), lasting)
        # Where a sound sets in or stops within a frame, the quiet part needs a limit of its own.
        starts = _limit_starts(slices, around[:, :-2])
        ends = _limit_starts(slices[..., ::-1], around[:, 2:])[..., ::-1]
        before, self.last = np.column_stack([self.last, shares[:, :-1]]), shares[:, -1]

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

    def _by_slices(self, mixture: Samples, echo: Samples) -> Products:
        """As `[3, channels, frames, slices]`."""
        channels, samples = mixture.shape
        both = np.zeros((2, channels, samples + -samples % self.frame), np.result_type(echo, float))
        both[..., :samples] = mixture, echo
        products = (both[[0, 0, 1]] * both[[0, 1, 1]].conj()).real.reshape(
            3, channels, -1, self.frame
        )
        return np.add.reduceat(products, np.arange(0, self.frame, self.slice), -1)

    def _lasting(
        self, common: np.ndarray, power: np.ndarray
    ) -> Float[np.ndarray, "channels frames"]:
        shares = np.empty_like(power)
        for frame in range(power.shape[1]):
            self.sums = _KEPT * self.sums + [common[:, frame], power[:, frame]]
            shares[:, frame] = _ratio(2 * self.sums[0], self.sums[1])
            # A wild estimate must not hold the filter back for long after it has recovered.
            self.sums *= np.maximum(shares[:, frame], 0.25)
        return shares


def _is_harmless(slices: Products, around: np.ndarray) -> bool:
    """Whether all of the echo can be taken out. That is quicker to tell than how much can."""
    own, common, power = slices
    excess = (power - 2 * common - (_MOMENTARY - 1) * own).cumsum(-1)
    whole, slack = excess[..., -1:], _NEIGHBOUR * around
    return bool(((whole <= 0) & (excess <= slack[:, :-2]) & (whole - excess <= slack[:, 2:])).all())


def _limit_starts(slices: Products, neighbour: np.ndarray) -> np.ndarray:
    """For each slice, the share that all the starts of its frame which hold it allow."""
    shares = _largest_share(slices.cumsum(-1), _NEIGHBOUR * neighbour)
    return np.minimum.accumulate(shares[..., ::-1], -1)[..., ::-1]


def _largest_share(products: Products, slack: np.ndarray | float) -> np.ndarray:
    """The s for which |mixture − s·echo|² reaches its limit."""
    own, common, power = products
    return _ratio(common + np.sqrt(common**2 + ((_MOMENTARY - 1) * own + slack) * power), power)


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.maximum(np.divide(a, b, out=np.ones_like(a), where=(b > 0) & (a < b)), 0)

"""Seeing to it that taking an echo out never makes a recording louder."""

import numpy as np
from jaxtyping import Float, Inexact

Samples = Inexact[np.ndarray, "channels time"]

# A voice and an echo may cancel each other for a moment, so one frame may gain this much power.
_MOMENTARY = 1.6
# Over about sixteen frames, nothing may be gained.
_KEPT = 1 - 1 / 16


class Limiter:
    """Subtracts only as much of an estimated echo as does no harm. That is nearly always all."""

    def __init__(self, channels: int, frame: int) -> None:
        self.frame = frame
        self.sums, self.last = np.zeros((2, channels)), np.ones(channels)

    def __call__(self, mixture: Samples, cleaned: Samples) -> Samples:
        """Blocks come in order. Their lengths should be multiples of the frame."""
        echo, starts = mixture - cleaned, np.arange(0, mixture.shape[1], self.frame)
        if not len(starts):
            return cleaned
        pairs = (mixture, mixture), (mixture, echo), (echo, echo)
        wide = np.result_type(echo.dtype, float)
        own, common, power = (
            np.add.reduceat((a.astype(wide) * b.conj()).real, starts, 1) for a, b in pairs
        )
        # The largest share s for which |mixture − s·echo|² stays within its limit.
        root = np.sqrt(common**2 + (_MOMENTARY - 1) * own * power)
        shares = np.minimum(_ratio(common + root, power), self._lasting(common, power))
        if shares.min() == 1 and self.last.min() == 1:
            return cleaned

        # A share that jumped would click. So it rises slowly, though it must fall at once.
        share = np.repeat(shares, self.frame, 1)[:, : mixture.shape[1]]
        before = np.column_stack([self.last, shares[:, :-1]])
        ramp = np.minimum(np.arange(mixture.shape[1]) % self.frame / self.frame * 2, 1)[None]
        start = np.repeat(np.minimum(before, shares), self.frame, 1)[:, : mixture.shape[1]]
        self.last, share = shares[:, -1], start + ramp * (share - start)
        return np.where(share == 1, cleaned, mixture - share * echo).astype(cleaned.dtype)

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


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(b > 0, a / np.where(b > 0, b, 1), 1).clip(0, 1)

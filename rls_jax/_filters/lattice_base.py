"""What the lattices share."""

from typing import ClassVar

from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .recursion import Recursion


class Lattice(Recursion):
    """A filter that orthogonalizes its delay line stage by stage, at O(taps) a sample.

    Deleting a missing row would break the shift structure. So its target is the prediction, which
    keeps that structure and leaves the weights exactly where they are.
    """

    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99)
    regularization: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)

    keeps_line: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.inputs is not None:
            raise ValueError(
                f"{type(self).__name__} takes `taps` alone, because it rests on the shift "
                "structure of one delay line. Use `RLS` for `inputs`."
            )

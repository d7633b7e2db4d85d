"""Differentiable adaptive filters in JAX."""

import importlib as _importlib

from . import _exporting
from ._backends.fused import cpu as _fused
from ._backends.native import library as _library
from ._backends.native.library import native_instruction_set
from ._estimators import least_squares, steepest_descent, wiener
from ._filters.conventional import ConventionalRLS
from ._filters.kalman import Kalman
from ._filters.kernel import KernelRLS
from ._filters.lattice import LatticeRLS
from ._filters.lms import LMS, NLMS
from ._filters.normalized_lattice import NormalizedLatticeRLS
from ._filters.policy import Decision, ForgettingPolicy, Observation
from ._filters.posteriori_lattice import PosterioriLatticeRLS
from ._filters.protocol import Filter, Output
from ._filters.recursion import Recursion
from ._filters.ridge import RidgeRLS
from ._filters.rls import RLS
from ._filters.row import Row
from ._filters.sliding_window import SlidingWindowRLS
from ._hyperparameters import PerWeight, hyperparameter
from ._initial_state import initial_state
from ._learning.evidence import log_evidence
from ._learning.fit import Fit, fit
from ._learning.interval import forgetting_interval
from ._policies.fortescue import FortescueForgetting
from ._policies.gradient import GradientForgetting
from ._policies.neural import NeuralForgetting
from ._policies.recurrent import RecurrentForgetting
from ._result import Result, Status
from ._run import run
from ._smoothing.smooth import smooth
from ._storage import load, save
from ._stream import stream

# A program that was compiled or exported elsewhere needs these before anything is run.
_library.load()
_library.use_linker(_fused.LINKER)
_exporting.load_lapack()
_exporting.register_types()

__all__ = [
    "LMS",
    "NLMS",
    "RLS",
    "ConventionalRLS",
    "Decision",
    "Filter",
    "Fit",
    "ForgettingPolicy",
    "FortescueForgetting",
    "GradientForgetting",
    "Kalman",
    "KernelRLS",
    "LatticeRLS",
    "NeuralForgetting",
    "NormalizedLatticeRLS",
    "Observation",
    "Output",
    "PerWeight",
    "PosterioriLatticeRLS",
    "RecurrentForgetting",
    "Recursion",
    "Result",
    "RidgeRLS",
    "Row",
    "SlidingWindowRLS",
    "Status",
    "fit",
    "forgetting_interval",
    "hyperparameter",
    "initial_state",
    "least_squares",
    "load",
    "log_evidence",
    "native_instruction_set",
    "run",
    "save",
    "smooth",
    "steepest_descent",
    "stream",
    "wiener",
]


def __getattr__(name: str) -> object:
    """`audio` is written with the names above, so it is imported only when it is asked for."""
    if name != "audio":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _importlib.import_module(f"{__name__}.audio")

"""Differentiable adaptive filters in JAX."""

from ._filters.kalman import Kalman
from ._filters.lattice import LatticeRLS
from ._filters.lms import LMS, NLMS
from ._filters.policy import ForgettingPolicy, Observation
from ._filters.protocol import Filter, Output
from ._filters.rls import RLS
from ._learning.evidence import log_evidence
from ._result import Result, Status
from ._run import run

__all__ = [
    "LMS",
    "NLMS",
    "RLS",
    "Filter",
    "ForgettingPolicy",
    "Kalman",
    "LatticeRLS",
    "Observation",
    "Output",
    "Result",
    "Status",
    "log_evidence",
    "run",
]

"""Which options a problem uses, and whether a hand-written form serves them all.

Each form has a table `SERVES`, from the filters that it knows to the options that it has been
written for. Every field of a filter is an option, so each form declines a new one by itself.
"""

import dataclasses
from collections.abc import Mapping, Set

from .._filters.policy import ForgettingPolicy
from .._filters.protocol import Filter
from .._hyperparameters import PerWeight
from .problem import Problem

# By exact class, since a subclass may have changed the recursion.
Serves = Mapping[type, Set[str]]

POLICY, PER_SAMPLE = "forgetting by a policy", "forgetting per sample"


def options_of(filter: Filter) -> set[str]:
    """The fields that are not left out. A `PerWeight` or a policy is an option of its own."""
    options = set()
    for field in dataclasses.fields(filter):
        value = vars(filter)[field.name]
        if isinstance(value, PerWeight):
            options.add(f"{field.name} per weight")
        elif isinstance(value, ForgettingPolicy):
            options.add(POLICY)
        elif value != field.default if field.metadata.get("static") else value is not None:
            options.add(field.name)
    return options - {"taps", "inputs"}


def serves(table: Serves, problem: Problem) -> bool:
    if type(problem.filter) not in table:
        return False
    given = {
        PER_SAMPLE: problem.forgetting,
        "sample_weight": problem.sample_weight,
        "context": problem.context,
        "query": problem.query,
        "history": problem.every,
        "padding": problem.length,
    }
    options = options_of(problem.filter) | {name for name, a in given.items() if a is not None}
    return options <= table[type(problem.filter)]

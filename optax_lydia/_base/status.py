"""How a run ended."""

import enum


class _EnumType(enum.EnumType):
    """Looks up a missing attribute without running Python code.

    NumPy probes the type of each operand for `__array_ufunc__` and its like, and discards
    any error. Python 3.11's enums answer in Python, where a Ctrl-C may be raised and lost.
    """

    __getattr__ = type.__getattribute__


class Status(enum.IntEnum, metaclass=_EnumType):
    """The outcome of one run of a sweep, of `minimize` or of `ode.solve`.

    Results hold these as integer arrays, so that a batch never has to raise.

    Attributes:
        CONVERGED: The run met its tolerance (code 0).
        MAX_STEPS: It ran out of steps first (code 1).
        DIVERGED: It blew up, or stopped being finite (code 2).
        PRUNED: A sweep stopped it early, since other runs were doing better (code 3).
        STALLED: `minimize` can do no better, and cannot vouch for a minimum (code 4).

    Examples:
        >>> from optax_lydia import Status
        >>> Status(1).name
        'MAX_STEPS'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2
    PRUNED = 3
    STALLED = 4

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Lets `Status(solution.status)` take a scalar array."""
        is_scalar_array = getattr(value, "shape", None) == ()
        return cls(value.item()) if is_scalar_array and hasattr(value, "item") else None

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The run met its tolerance.",
    Status.MAX_STEPS: (
        "The run stopped before it met its tolerance. Allow more steps, loosen the "
        "tolerance or use float64, and check that the function has a minimum."
    ),
    Status.DIVERGED: (
        "The run blew up or stopped being finite. Use a smaller step size, and check "
        "that the function is finite at the start and bounded below."
    ),
    Status.PRUNED: "The sweep stopped the run early, since others were doing better.",
    Status.STALLED: (
        "The solver can do no better in this dtype, and cannot confirm that it is at a "
        "minimum. Use float64, centre and scale the columns, and drop redundant ones. If "
        "a parameter has grown so large that the loss ignores it, start nearer or add a "
        "penalty. Otherwise check that the function is smooth."
    ),
}

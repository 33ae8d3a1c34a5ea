"""Which optimizations are known to change nothing about a variant's runs.

Each is decided from all that the kernel runs, which includes the differentiated loss and so
the code of its custom derivative rules.
"""

from collections.abc import Iterator
from typing import Any

import jax

from optax_lydia._base import jaxprs
from optax_lydia._base.tracing import Traced
from optax_lydia._sweep.methods.variants import Variant

# These run code that JAX cannot see, which may keep a state or look at a whole batch.
_FOREIGN_CODE = {*jaxprs.CALLBACKS, "ffi_call", "debug_callback", "debug_print"}
# The primitives that XLA is known to compile as a part of one kernel. From others, such as
# `sort` and `scatter`, it makes calls of its runtime.
_KERNEL_PRIMITIVES = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh
    broadcast_in_dim cbrt ceil clamp concatenate cond conj convert_element_type copy cos
    cosh custom_jvp_call custom_vjp_call custom_vmap_call div dot_general dynamic_slice
    dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jit le log log1p logistic lt max min mul name ne neg not optimization_barrier
    or pad platform_index pow real reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)


class Hazards:
    """What a variant's program contains."""

    def __init__(self, variant: Variant) -> None:
        self._problem = variant.problem
        work, stepper = variant.problem.work, variant.stepper
        self._step = stepper.following.program.jaxpr
        functions = (work.full_loss, work.metrics, stepper.first)
        self._functions = [
            stepper.following,
            stepper.iterates,
            *filter(None, functions),
        ]
        self._equations = [
            equation
            for function in self._functions
            for equation in jaxprs.equations(function.program.jaxpr)
        ]
        self._names = {equation.primitive.name for equation in self._equations}

    @property
    def runs_foreign_code(self) -> bool:
        """Whether it has callbacks or effects, or a batching rule that could add some."""
        return (
            not self._names.isdisjoint(_FOREIGN_CODE)
            or any(function.program.jaxpr.effects for function in self._functions)
            or any(map(jaxprs.is_users_batching_rule, self._equations))
        )

    @property
    def can_vmap_blocks(self) -> bool:
        """Whether several problems or seeds give the same together as one by one."""
        return not (self.runs_foreign_code or self._uses_rbg() or self._guards_a_loop())

    @property
    def batch_could_hang(self) -> bool:
        """Before JAX 0.12, a batch of LAPACK calls can hang a CPU.

        Such a call holds a thread of the pool that it waits for. The batching rules of our
        own optimizers make those calls one by one.
        """
        if jax.__version_info__ >= (0, 12):
            return False
        return any(
            jaxprs.uses(function.program.jaxpr, jaxprs.LAPACK, jaxprs.BATCHING_RULES)
            or _rule_batches_lapack(function)
            for function in self._functions
        )

    @property
    def step_fits_one_kernel(self) -> bool:
        """Whether XLA can compile the loop of steps for a CPU as one kernel."""
        names = {equation.primitive.name for equation in jaxprs.equations(self._step)}
        return names <= _KERNEL_PRIMITIVES

    def _uses_rbg(self) -> bool:
        """Whether it uses `rbg`, which draws a whole batch's numbers from its first key."""
        types = [v.aval for equation in self._equations for v in equation.invars]
        dtypes = {getattr(aval, "dtype", None) for aval in types}
        has_key = any("rbg" in str(dtype) for dtype in dtypes)
        return has_key or "rng_bit_generator" in self._names

    def _guards_a_loop(self) -> bool:
        """Whether the problem has a `while_loop` inside a branch or inside another.

        Under `vmap` such a loop also runs for the members that would skip it, and it may
        then never end. The optimizer's own conditions differ between the runs of a block
        anyway, or else between none.
        """
        return any(
            jaxprs.uses(inner, {"while"})
            for jaxpr in self._jaxprs_of_problem()
            for equation in jaxprs.equations(jaxpr)
            if equation.primitive.name in ("cond", "while")
            for inner in jaxprs.called(equation)
        )

    def _jaxprs_of_problem(self) -> Iterator[Any]:
        problem, work = self._problem, self._problem.work
        for function in filter(None, (work.loss, work.full_loss, work.metrics)):
            yield function.program.jaxpr
        if work.loss.program.has_rules:
            gradient = jax.grad(lambda x, context: context.value(x))
            yield jax.make_jaxpr(gradient)(problem.x, problem.context)


def _rule_batches_lapack(function: Traced) -> bool:
    """Whether a batching rule of the user's hands LAPACK a batch, or may do so."""
    jaxpr = function.program.jaxpr
    for call in filter(jaxprs.is_users_batching_rule, jaxprs.equations(jaxpr)):
        try:
            vmapped = jaxprs.vmapped(call)
        except Exception:  # A rule can refuse these axes in any way.
            return True
        operands = (
            equation.invars[0].aval
            for equation in jaxprs.equations(vmapped)
            if equation.primitive.name in jaxprs.LAPACK
        )
        if any(operand.ndim > 2 for operand in operands):
            return True
    return False

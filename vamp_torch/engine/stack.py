"""A whole pass of a network, layer by layer or as one loop; and the checks of its result."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..denoiser import Denoiser
from ..layer import GLMVAMPLayer
from ..messages import Estimate, Measurements, Messages
from ..operators.base import Operator
from ..operators.dense import Dense
from ..operators.svd import Factored
from ..support.autograd import wants_derivatives
from ..support.modules import for_one_pass, is_hooked, is_own
from ..support.parameters import is_compiled
from ..support.readback import readable
from .calls import LayerCalls, denoised_once, with_factors
from .divergence import FIRST_JUDGED_ITERATION, LastStep, check_result, is_worse_than_zero
from .inference import Problem
from .record import Record, misfit_after
from .starts import first_messages


class Outcome(NamedTuple):
    """The estimate, and what the checks of the result go by."""

    estimate: Tensor
    step: LastStep | None
    misfit: Tensor | None


def run_layers(
    net: Any, call: LayerCalls, messages: Messages, data: Measurements, operator: Operator
) -> tuple[Tensor, Messages, Messages]:
    """The estimate, and the messages before and after the last layer. Nothing is read back."""
    if isinstance(operator, Factored) and not (
        torch.compiler.is_compiling() or is_compiled(call.first)
    ):
        operator = for_one_pass(operator)
    for index, layer in enumerate(net.layers):
        old, messages = messages, call(index, layer, messages, data, operator)
    prior = call.ready.prior if net.prior is call.first.prior else net.prior
    precision = call.ready.precision_rule.of_x(messages.gamma, operator)
    return prior.posterior_mean(messages.r, precision), old, messages


def run_loop(net: Any, data: Measurements, operator: Operator, has_record: bool) -> Outcome:
    """The pass of a tied network from the prior's moments, for a compiler to keep as a loop.

    On one signal, entering a compiled layer takes longer than running it, and this enters once.
    Each round ends with the next layer's denoising, so the last round gives the estimate.
    """
    layer, factors = for_one_pass(net.layers[0]), LayerCalls(net, False, False).factors
    start = first_messages("prior", layer, operator, data)

    def state_of(old: Messages, new: Messages, x1: Estimate) -> dict[str, Tensor]:
        """A loop carries tensors alone, each with its own memory and one layout throughout."""
        whole = {"old_r": old.r, "mean": x1.mean, "step": x1.step}
        if x1.information is not None and layer.prior.takes_entry_precisions:
            whole["information"] = x1.information()
        small = {"old_gamma": old.gamma, "odds": x1.odds, "rounding": x1.rounding}
        state = new._asdict() | {key: each.expand(new.r.shape) for key, each in whole.items()}
        state |= {k: each.expand(new.gamma.shape) for k, each in small.items() if each is not None}
        return {k: each.clone(memory_format=torch.contiguous_format) for k, each in state.items()}

    def next_state(index: Tensor, state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        old = Messages(*(state[name] for name in Messages._fields))
        information = (lambda: state["information"]) if "information" in state else None
        x1 = Estimate(
            state["mean"], state["step"], state["odds"], state.get("rounding"), information
        )
        given = with_factors(data, None if factors is None else factors[index[None]][0])
        new = layer.iterate(old, given._replace(denoised=x1), operator)
        return index + 1, state_of(old, new, layer.denoise_x(new.r, new.gamma, operator))

    count = torch.full((), net.iterations, device="cpu")
    index = torch.zeros_like(count)
    state = state_of(start, start, denoised_once(layer, start, operator))
    if torch.compiler.is_compiling():
        _, state = torch.while_loop(lambda index, _: index < count, next_state, (index, state))
    else:  # torch compiles only so many networks for one function, and then runs it as it is.
        for _ in range(net.iterations):
            index, state = next_state(index, state)
    old = start._replace(r=state["old_r"], gamma=state["old_gamma"])
    last = Messages(*(state[name] for name in Messages._fields))
    problem = Problem([layer], layer.prior, operator, data)
    return outcome_of(state["mean"], old, last, problem, net.iterations, has_record)


def for_any_batch(data: Measurements) -> Measurements:
    """The batch's sizes marked as free. The compiler's loop fails if any other number is."""

    def marked(values: Tensor | None) -> Any:
        if values is not None:
            values = values.detach()  # The mark must not stay on the caller's tensor.
            torch._dynamo.maybe_mark_dynamic(values, list(range(values.ndim - 1)))  # noqa: SLF001
        return values

    return Measurements(*map(marked, data[:3]))


@torch.no_grad()
def outcome_of(
    estimate: Tensor,
    old: Messages | None,
    last: Messages,
    problem: Problem,
    count: int,
    has_record: bool = False,
) -> Outcome:
    step, rule = None, problem.layers[-1].precision_rule
    if old is not None and count >= FIRST_JUDGED_ITERATION:
        now, before = (rule.of_x(each.gamma, problem.operator) for each in (last, old))
        step = LastStep.of(estimate, last.r, now, old.r, before)
    return Outcome(estimate, step, misfit_after(last, problem) if has_record else None)


@torch.no_grad()
def check_outcome(outcome: Outcome, problem: Problem, record: Record | None = None) -> None:
    (*_, layer), _, operator, data = problem
    is_worse = partial(is_worse_than_zero, outcome.estimate, operator, layer.channel, data)
    if record is None or outcome.misfit is None:
        check_result(outcome.estimate, outcome.step, is_worse)
    elif not check_result(
        outcome.estimate, outcome.step, is_worse, record.trusts_most(outcome.misfit)
    ):
        record.warn_if_doubted(outcome.misfit, problem)


def is_plain_inference(net: Any) -> bool:
    """Whether only the values are wanted, and none of a user's code or hooks is in the layers."""
    operator = net.operator
    if wants_derivatives() or type(operator) is not Dense or readable(operator.anchor) is None:
        return False
    return not is_hooked(operator) and all(map(_is_sealed, (*net.layers.children(), net.prior)))


def _is_sealed(module: GLMVAMPLayer | Denoiser) -> bool:
    if not is_own(type(module)) or is_hooked(module):
        return False
    if isinstance(module, Denoiser) and module.holds_foreign_code:
        return False
    return all(_is_sealed(each) for each in module.children() if isinstance(each, Denoiser))

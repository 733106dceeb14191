"""The unrolled stack."""

import contextlib
import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from .channels.base import Channel
from .engine.calls import LayerCalls
from .engine.given import with_parameters
from .engine.gradient_limit import is_deep
from .engine.inference import Inference, Problem, adaptive_stepper
from .engine.inputs import checked_measurements
from .engine.record import Record
from .engine.sampling import draw, require_posterior_means
from .engine.stack import (
    check_outcome,
    for_any_batch,
    is_plain_inference,
    outcome_of,
    run_layers,
    run_loop,
)
from .engine.starts import STARTS, first_messages, is_alike
from .engine.steppers import FixedDamping
from .layer import GLMVAMPLayer, require_model
from .messages import LearnedFactors, Measurements, Messages
from .operators.base import Operator
from .operators.blocks import Blocks
from .priors.base import Prior
from .priors.stationary import StationaryPrior
from .results import ConvergenceWarning, Posterior, widening_for, with_own_messages
from .rules.precisions import Precisions
from .support.checks import fixed, require_choice, require_count, require_tolerance
from .support.cpu import keep_temporaries
from .support.floats import full_convolutions, full_sums, own_precision
from .support.modules import viewed
from .support.parameters import Part, copier, is_compiled, pack, unpack
from .support.readback import readable

_PER_CALL = "pass init= to the network's call"
_LEARNABLE = ("prior", "channel", "damping")
_OF_RECORD = {f"validation_{each.name}": each.name for each in fields(Record)}  # By buffer.


class _Repeated(nn.ModuleList):
    """A list that repeats one layer, but registers it once.

    `functional_call` does not restore the parameters of a module that is registered twice.
    """

    def __init__(self, layer: nn.Module, count: int) -> None:
        super().__init__()
        self.add_module("0", layer)
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[nn.Module]:
        return iter(self[:])

    def __getitem__(self, index: Any) -> Any:
        return ([self._modules["0"]] * self.count)[index]


class GLMVAMP(Part):
    """GLM-VAMP, unrolled: `net(y)` estimates x from y ~ p(y | A x), where x ~ p(x).

    Untrained, it is Algorithm 2 of Schniter, Rangan and Fletcher (2016): `iterations` layers and a
    last denoising. y has shape (..., M), and the estimate (..., N).

    The prior and the channel are copied. The copies are `net.layers[k].prior` and `.channel`, and
    `net.prior` does the last denoising.

    Args:
        operator: A: a tensor or array, (M, N) or (B, M, N); a sparse matrix; or an `Operator`. The
            network takes its dtype and device.
        prior: p(x).
        channel: p(y | z), where z = A x.
        iterations: The number of layers.
        damping: The weight of the new message, in (0, 1]; 1 is none.
        learn: Which of "prior", "channel" and "damping" train; True is these three. With
            "corrections", each layer also learns factors on its precisions, Onsager terms and
            damping, even if the layers are tied.
        tied: Whether the layers share their parameters.
        init: "paper", "prior" (from the prior's moments, which saves an iteration), "spectral"
            (for phase retrieval), or `Messages`.
        checkpoint: Recompute each layer in the backward pass, to save memory.
        precisions: "shared", the paper's one precision for a signal; or "entry", one for each entry
            of x and of z. That is expectation propagation. It suits small or structured matrices,
            costs a Cholesky factorisation for each signal and layer, and wants a damping near 0.4.
            Or "block", one for each block of `Blocks`, which costs next to nothing.
        update: "paper"; or "admm", which is slower, but stable under a blur or with a neural
            denoiser. It has the paper's fixed points, unless the prior needs cautious steps.
        rescale: Each layer also takes a Newton step in the amplitude of x. Where y tells that
            amplitude weakly, as dithered signs do, 8 layers then do the work of 30 or more. With
            "corrections", each layer learns the step's gain. A MAP channel takes no step, and
            `precisions="entry"` needs none.

    Examples:
        >>> A, x = vt.random_matrix(512, 128), vt.sparse_signal((8, 128), nonzeros=4)
        >>> net = vt.GLMVAMP(A, vt.BernoulliGaussian(4 / 128), vt.Probit(1e-6), damping=0.9)
        >>> estimate = net((x @ A.T).sign())
        >>> bool(vt.decibels(vt.debiased_nmse(estimate, x).median()) < -30)
        True
    """

    layer_class = GLMVAMPLayer
    raw_corrections: nn.Parameter
    variance_factor: Tensor
    _compiled_stack: Any = None
    _compiled_loop: Any = None
    _uses_cuda_graphs = False
    _has_given_values = False  # It is a view, made for one call's `parameters`.

    def __init__(
        self,
        operator: Any,
        prior: Prior,
        channel: Channel,
        iterations: int = 20,
        *,
        damping: float = 1.0,
        learn: bool | str | Iterable[str] = (),
        tied: bool = False,
        init: str | Messages = "paper",
        checkpoint: bool = False,
        precisions: str = "shared",
        update: str = "paper",
        rescale: bool = False,
    ) -> None:
        super().__init__()
        require_model(prior, channel)
        require_count("iterations", iterations)
        self.learn, self.tied, self.checkpoint = _learned_parts(learn), tied, checkpoint
        self._keep_start(init)

        copy_prior = copier(prior, "prior" in self.learn)
        copy_channel = copier(channel, "channel" in self.learn)

        def new_layer() -> GLMVAMPLayer:
            parts = copy_prior(), copy_channel()
            options: dict[str, Any] = {
                "precisions": precisions,
                "update": update,
                "rescale": rescale,
            }
            return self.layer_class(
                *parts, damping, learn_damping="damping" in self.learn, **options
            )

        self.layers: nn.ModuleList
        if tied:
            self.layers = _Repeated(new_layer(), iterations)
        else:
            self.layers = nn.ModuleList(new_layer() for _ in range(iterations))
            self.prior = copy_prior()
        self.damping = float(damping)
        if "corrections" in self.learn:
            factors = len(LearnedFactors._fields) - (not rescale)
            self.raw_corrections = nn.Parameter(torch.zeros(iterations, factors))
        operator = self.precision_rule.operator_from(operator)
        self.to(operator.device, operator.anchor.dtype)
        self.operator: Operator = operator
        self._check_fit(operator)
        self._check_start(init, operator)
        keep_temporaries()
        if channel.loses_phase and (init in ("paper", "prior") or damping == 1):
            warnings.warn(
                "Phase retrieval stays at zero from a start at zero, and oscillates without "
                'damping: use init="spectral" and damping=0.8.',
                stacklevel=2,
            )

    @property
    def iterations(self) -> int:
        return len(self.layers)

    @property
    def precisions(self) -> str:
        return self._layer(-1).precisions

    @property
    def precision_rule(self) -> Precisions:
        return self._layer(-1).precision_rule

    @property
    def update(self) -> str:
        return self._layer(-1).update

    @property
    def rescale(self) -> bool:
        return self._layer(-1).rescale

    @property
    def prior(self) -> Prior:
        """The prior of the last denoising. In a tied network it is the layer's."""
        return cast(Prior, self._modules.get("prior") or self._layer(0).prior)

    @prior.setter
    def prior(self, prior: Prior) -> None:
        self._modules["prior"] = prior

    @property
    def channel(self) -> Channel:
        """The last layer's channel."""
        return self._layer(-1).channel

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "channel":  # torch would register it, and no layer would use it.
            raise AttributeError("Each layer has its own channel: set net.layers[k].channel.")
        super().__setattr__(name, value)

    @property
    def init(self) -> str | Messages:
        if self._start_name is not None:
            return self._start_name
        return Messages(*(unpack(getattr(self, f"start_{name}")) for name in Messages._fields))

    def _keep_start(self, init: str | Messages) -> None:
        self._start_name = None if isinstance(init, tuple) else require_choice("init", init, STARTS)
        if isinstance(init, tuple):
            for name, part in zip(Messages._fields, init, strict=True):
                self.register_buffer(
                    f"start_{name}",
                    pack(fixed(f"init.{name}", torch.as_tensor(part), _PER_CALL)).clone(),
                )

    def _check_fit(self, operator: Operator) -> None:
        self.prior.require_precision_shape(operator.has_entry_precisions)
        self.prior.check_size(operator.shape[-1])
        self.channel.check_size(operator.shape[-2])
        has_blocks = isinstance(operator, Blocks) and operator.count > 1
        if has_blocks and self.precisions == "shared" and isinstance(self.prior, StationaryPrior):
            warnings.warn(
                "A flat block has far less error than a busy one, so one precision for all blocks "
                'can diverge: use precisions="block".',
                stacklevel=3,
            )

    def _check_start(self, init: str | Messages | None, operator: Operator) -> None:
        if isinstance(init, str) and init != "paper":
            like = operator.anchor.new_zeros(operator.shape[-1]).to(operator.signal_dtype)
            self._layer(0).prior.require_moments(like, f"init={init!r}")

    def _begin(
        self, y: Any, operator: Any, mask: Any, init: str | Messages | None
    ) -> tuple[Operator, Measurements, Messages]:
        if operator is None:
            operator = self.operator
        else:
            operator = self.precision_rule.operator_from(operator, self.operator)
        if operator is not self.operator or self._has_given_values:
            self._check_fit(operator)
        data = checked_measurements(y, mask, operator, self.channel, [self.prior])
        self._check_start(init, operator)
        layer = self._layer(0)
        operator, init = layer.precision_rule.ready(operator), self.init if init is None else init
        return operator, data, first_messages(init, layer, operator, data)

    def _with_projection(self, data: Measurements, operator: Operator) -> Measurements:
        """The measurements, with Uᴴ y added if the layers can run Algorithm 1."""
        return data

    def _layer(self, index: int) -> GLMVAMPLayer:
        return cast(GLMVAMPLayer, self.layers[index])

    def forward(
        self,
        y: Tensor,
        operator: Any = None,
        *,
        mask: Tensor | None = None,
        init: str | Messages | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Tensor:
        """The estimate of x, of shape (..., N).

        Args:
            y: The measurements, (..., M); or (..., B, M) for a batch of matrices.
            operator: Another matrix to run on, of any size. A tensor is factorised at each call,
                so wrap one that you reuse in `Dense`.
            mask: True where y is observed. The rest of y is ignored, and may be NaN.
            init: Another start, such as the `messages` of an earlier result.
            parameters: Values for this call alone, in natural units, such as
                `{"channel.noise_var": v}`. Each is one for all signals, or one for each. Gradients
                reach them. They hold in every layer, and the call is not compiled.
        """
        if parameters:
            given = with_parameters(self, parameters, y)
            return GLMVAMP.forward(given, y, operator, mask=mask, init=init)
        is_plain = operator is None and is_plain_inference(self)
        if is_plain and init is None and self._compiled_loop is not None and self._can_loop():
            return self._run_as_loop(y, mask)
        # Inference mode saves a tenth of the time on one signal, but its tensors must not get out.
        is_untracked = is_plain and not (self._compiled_stack or is_compiled(self._layer(0)))
        with self._one_pass(), torch.inference_mode() if is_untracked else contextlib.nullcontext():
            estimate, _, problem = self._checked_run(y, operator, mask, init)
        return problem.operator.as_result(estimate.clone() if is_untracked else estimate)

    def _can_loop(self) -> bool:
        """On a GPU the loop would wait on its counter, and CUDA graphs do its job."""
        is_real = self.operator.anchor.is_cpu and not self.operator.is_complex
        return is_real and self.prior is self._layer(0).prior and self._starts_alike(None)

    def _run_as_loop(self, y: Any, mask: Any) -> Tensor:
        operator, layer, record = self.operator.current(), self._layer(0), self._record
        with self._one_pass():
            data = checked_measurements(y, mask, operator, layer.channel, [layer.prior])
            data = self._with_projection(data, operator)
            outcome = self._compiled_loop(self, for_any_batch(data), operator, record is not None)
            check_outcome(outcome, Problem([layer], layer.prior, operator, data), record)
        return outcome.estimate

    def _checked_run(
        self, y: Any, operator: Any, mask: Any, init: str | Messages | None
    ) -> tuple[Tensor, Messages, Problem]:
        """The estimate, the last messages, and the problem as the last layer had it."""
        operator, data, start = self._begin(y, operator, mask, init)
        data = self._with_projection(data, operator)
        stack = self._compiled_stack or run_layers
        estimate, old, last = stack(
            self, self._calls(self.iterations, start, init), start, data, operator
        )
        problem = Problem([self._layer(-1)], self.prior, operator, data)
        if readable(estimate) is not None:
            record = self._record
            outcome = outcome_of(estimate, old, last, problem, self.iterations, record is not None)
            check_outcome(outcome, problem, record)
        return estimate, last, problem

    def _calls(self, count: int, start: Messages, init: str | Messages | None) -> LayerCalls:
        deep = is_deep(count, start, warm=isinstance(init, tuple))
        return LayerCalls(self, deep, self._starts_alike(init))

    def _starts_alike(self, init: str | Messages | None) -> bool:
        return is_alike(self._start_name if init is None else init, self._layer(0).prior)

    @contextlib.contextmanager
    def _one_pass(self) -> Iterator[None]:
        if self._uses_cuda_graphs and not torch.compiler.is_compiling():
            # Otherwise each compiled layer starts a generation, which frees its own inputs.
            torch.compiler.cudagraph_mark_step_begin()
        device = self.operator.device
        # A compiled layer cannot set these switches itself.
        convolutions = (
            full_convolutions if self.prior.needs_cautious_steps else contextlib.nullcontext
        )
        with own_precision(device), convolutions(device), full_sums(device):
            yield

    def infer(
        self,
        y: Tensor,
        operator: Any = None,
        *,
        tol: float | None = None,
        trace: bool = False,
        tune: bool | str | Iterable[str] = False,
        adaptive: bool = False,
        iterations: int | None = None,
        mask: Tensor | None = None,
        init: str | Messages | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Posterior:
        """The estimate with its variances, and whether it converged.

        After `fit_error_bars`, and so for a network from `fit`, it also says whether each estimate
        is `reliable`. That verdict is None under another matrix or other parameters.

        Args:
            y: As for `forward`.
            operator: As for `forward`.
            tol: Stop each signal once an iteration moves its messages by less than this share,
                and warn of those that never do. With None, every iteration runs.
            trace: Keep every iterate, in `.trace`.
            tune: Estimate the prior's and the channel's parameters for each signal, into
                `.parameters`; the network is unchanged. Names, such as "prior" or
                "channel.noise_var", choose among them.
            adaptive: Choose the damping for each signal as the run goes.
            iterations: Run this many, repeating the last layer beyond the network's depth.
            mask: As for `forward`.
            init: As for `forward`.
            parameters: As for `forward`. With `tune`, they are where tuning starts.
        """
        if parameters:
            how: dict[str, Any] = {"tol": tol, "trace": trace, "tune": tune, "adaptive": adaptive}
            given = with_parameters(self, parameters, y)
            return GLMVAMP.infer(
                given, y, operator, **how, iterations=iterations, mask=mask, init=init
            )
        count = self.iterations if iterations is None else require_count("iterations", iterations)
        require_tolerance(tol)
        with self._one_pass():
            operator, data, start = self._begin(y, operator, mask, init)
            # Tuning and adaptive damping make discrete choices, which have no gradient.
            with torch.no_grad() if tune or adaptive else contextlib.nullcontext():
                data = data if tune or adaptive else self._with_projection(data, operator)
                layers = cast(list[GLMVAMPLayer], list(self.layers)[:count])
                fixed = FixedDamping(self._calls(count, start, init))
                stepper = adaptive_stepper(layers) if adaptive else fixed
                inference = Inference(Problem(layers, self.prior, operator, data), stepper, tune)
                post = inference.run(start, count, tol, trace)
        if "variance_factor" in self._buffers:
            post = replace(post, variance=post.variance * self.variance_factor)
        if self._uses_cuda_graphs:  # The next call would overwrite the graph's own outputs.
            post = with_own_messages(post)
        # With a tolerance, a signal that has diverged is among those that have not converged.
        old = inference.before_last if tol is None else None
        if readable(post.mean) is not None:
            problem = inference.problem
            check_outcome(outcome_of(post.mean, old, post.messages, problem, count), problem)
        if (record := self._record) is not None and not tune:
            with self._one_pass(), torch.no_grad():
                post = record.judged(
                    post, *inference.on_z, Problem([self._layer(-1)], self.prior, operator, data)
                )
        if post.advice and tol is not None:
            warnings.warn(post.advice, ConvergenceWarning, stacklevel=2)
        return post

    @torch.no_grad()
    def sample(
        self,
        y: Tensor,
        count: int,
        *,
        steps: int = 64,
        generator: torch.Generator | None = None,
        operator: Any = None,
        mask: Tensor | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Tensor:
        """Draws from p(x | y), of shape (count, ..., N). They have no gradient.

        The spread of any function of the samples, such as a sum or a maximum, is its error bar.
        A MAP network is refused, since the draws are made from posterior means.

        Args:
            y: As for `forward`.
            count: The number of draws for each signal.
            steps: Each draw runs one layer so many times. With too few, the draws lie too close.
            generator: The source of random numbers; torch's own by default.
            operator: As for `forward`.
            mask: As for `forward`.
            parameters: As for `forward`.
        """
        if parameters:
            how: dict[str, Any] = {"steps": steps, "generator": generator, "mask": mask}
            given = with_parameters(self, parameters, y)
            return GLMVAMP.sample(given, y, count, operator=operator, **how)
        count, steps = require_count("count", count), require_count("steps", steps)
        require_posterior_means(self.prior, self.channel)
        with self._one_pass():
            _, last, problem = self._checked_run(y, operator, mask, None)
            return problem.operator.as_result(draw(problem, last, count, steps, generator))

    def with_operator(self, operator: Any) -> Self:
        """A copy of this network and its trained weights, on another matrix."""
        operator = self.precision_rule.operator_from(operator, self.operator)
        self._check_fit(operator)
        return copy.deepcopy(self, {id(self.operator): operator})

    @torch.no_grad()
    def fit_error_bars(self, y: Tensor, x: Tensor | None = None, operator: Any = None) -> None:
        """Scale the variances that `infer` gives, so that 90% intervals hold 90% of these entries.

        Training for the least error leaves the variances a little off. It also records how well
        these signals predict their own measurements, by which `infer` then judges others. That
        needs at least four signals, and is the better for hundreds. The record and the factor,
        `variance_factor`, are saved with the network, and change no estimate.

        Args:
            y: The measurements of signals that were not trained on, (..., M).
            x: Those signals, (..., N). Without them, the variances stay as they are.
            operator: As for `forward`.
        """
        unjudged = viewed(self)
        unjudged._keep_record(None)  # noqa: SLF001
        post = unjudged.infer(y, operator)
        if x is not None:
            factor = widening_for(post, x) * getattr(self, "variance_factor", 1)
            self.register_buffer("variance_factor", factor)
        with self._one_pass():
            operator, data, _ = self._begin(y, operator, None, None)
            data = self._with_projection(data, operator)
            problem = Problem([self._layer(-1)], self.prior, operator, data)
            self._keep_record(Record.of(post, problem))

    @property
    def _record(self) -> Record | None:
        if "validation_product" not in self._buffers or self._has_given_values:
            return None
        return Record(*(getattr(self, name) for name in _OF_RECORD))

    def _keep_record(self, record: Record | None) -> None:
        for name, field in _OF_RECORD.items():
            self._buffers.pop(name, None)
            if record is not None:
                self.register_buffer(name, getattr(record, field))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        self._keep_record(None)  # It was of the weights that are now replaced.
        for name in ("variance_factor", *_OF_RECORD):
            if (stored := state.get(prefix + name)) is not None:
                self.register_buffer(name, self.operator.anchor.new_ones(stored.shape))
        super()._load_from_state_dict(state, prefix, *rest)

    def compile(self, *args: Any, whole: bool = False, **options: Any) -> None:
        """Compile the layer, not the stack, so that the time it takes does not grow with depth.

        For inference on a CPU, a tied network with `init="prior"`, as `fit` returns, also compiles
        its start, the loop over its layer and its checks, all as one graph.

        Args:
            *args: As for `torch.compile`.
            whole: Compile the stack that `forward` runs as one graph. That takes minutes, and
                saves time on a single signal. y and the result are still checked.
            **options: As for `torch.compile`.
        """
        if not {"mode", "options", "backend"} & options.keys():
            # Below this many entries, a loop is quicker on one thread than on two.
            options["options"] = {"cpp.min_chunk_size": 32768}
        self._uses_cuda_graphs = options.get("mode") in ("reduce-overhead", "max-autotune") or bool(
            (options.get("options") or {}).get("triton.cudagraphs")
            or options.get("backend") == "cudagraphs"
        )
        if whole:
            self._compiled_stack = torch.compile(run_layers, *args, **options)
            return
        # The compiler's loops are a young part of torch, and older releases are untried.
        if self.tied and self.precisions == "shared" and torch.__version__ >= "2.14":
            static: dict[str, Any] = options | {"dynamic": False}  # See `for_any_batch`.
            self._compiled_loop = torch.compile(run_loop, *args, **static)
        for layer in set(self.layers):
            layer.compile(*args, **options)

    def __getstate__(self) -> dict[str, Any]:
        # As with any module, a copy is not compiled.
        dropped = "_compiled_stack", "_compiled_loop", "_uses_cuda_graphs"
        return {key: value for key, value in super().__getstate__().items() if key not in dropped}


def _learned_parts(learn: bool | str | Iterable[str]) -> tuple[str, ...]:
    if isinstance(learn, bool):
        return _LEARNABLE if learn else ()
    names = [learn] if isinstance(learn, str) else learn
    known = (*_LEARNABLE, "corrections")
    chosen = {require_choice("name in learn:", name, known) for name in names}
    return tuple(name for name in known if name in chosen)

"""The unrolled stack."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from .channels.base import Channel
from .engine import graphs, passes
from .engine.calls import Call, reported
from .engine.compiling import Compiled, is_used_on
from .engine.given import with_parameters
from .engine.inference import Options
from .engine.inputs import require_fit
from .engine.record import BUFFERS, Record, keep_record, record_of
from .engine.report import Report
from .engine.sampling import require_posterior_means
from .engine.starts import STARTS, require_start
from .layer import GLMVAMPLayer, require_model
from .messages import LearnedFactors, Messages
from .operators.base import Operator
from .priors.base import Prior
from .results import ConvergenceWarning, Posterior, widening_for
from .rules.precisions import Precisions
from .support.checks import fixed, require_choice, require_count, require_tolerance
from .support.cpu import keep_temporaries
from .support.floats import full_precision
from .support.modules import Repeated, registered, viewed
from .support.parameters import Part, copier, pack, unpack

_PER_CALL = "pass init= to the network's call"
_LEARNABLE = ("prior", "channel", "damping")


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
    _compiled: Compiled | None = None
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
            self.layers = Repeated(new_layer(), iterations)
        else:
            self.layers = nn.ModuleList(new_layer() for _ in range(iterations))
            self.prior = copy_prior()  # type: ignore[misc]  # torch registers it.
        self.damping = float(damping)
        if "corrections" in self.learn:
            factors = len(LearnedFactors._fields) - (not rescale)
            self.raw_corrections = nn.Parameter(torch.zeros(iterations, factors))
        operator = self.precision_rule.operator_from(operator)
        self.to(operator.device, operator.anchor.dtype)
        self.operator: Operator = operator
        require_fit(operator, self.prior, self.channel, self.precisions)
        require_start(init, self._layer(0).prior, operator)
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
        return cast(Prior, registered(self, "prior") or self._layer(0).prior)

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

    def _stack(self, operator: Any, init: str | Messages | None) -> passes.Stack:
        if operator is None:
            operator = self.operator
        else:
            operator = self.precision_rule.operator_from(operator, self.operator)
        if operator is not self.operator or self._has_given_values:
            require_fit(operator, self.prior, self.channel, self.precisions)
        require_start(init, self._layer(0).prior, operator)
        return passes.Stack(
            [self._layer(0)] if self.tied else cast(list[GLMVAMPLayer], list(self.layers)),
            self.iterations,
            self.prior,
            operator,
            self.init if init is None else init,
            registered(self, "raw_corrections"),
            self.checkpoint,
            None if self._has_given_values else record_of(self),
            registered(self, "variance_factor"),
            self._compiled if self._compiled and is_used_on(self) else None,
        )

    def _run(self, call: Call, y: Any, mask: Any, init: Any) -> tuple[Any, Report]:
        return reported(self, self._stack, self._compiled is not None, call, y, mask, init)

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
        net = with_parameters(self, parameters, y)
        return net._run(Call(passes.estimate, operator), y, mask, init)[0]  # noqa: SLF001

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
        count = self.iterations if iterations is None else require_count("iterations", iterations)
        require_tolerance(tol)
        options = Options(count, tol, trace, tune, adaptive)
        call = Call(passes.infer, operator, (options,), options.is_fixed)
        post, report = with_parameters(self, parameters, y)._run(call, y, mask, init)  # noqa: SLF001
        if report.unjudged:
            post = replace(post, fit=None, predicts=None, reliable=None)
        post = replace(post, advice=report.advice(count, post.change.dtype, adaptive))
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
        how = require_count("count", count), require_count("steps", steps), generator
        require_posterior_means(self.prior, self.channel)
        call = Call(passes.sample, operator, how, is_fixed=False)
        return with_parameters(self, parameters, y)._run(call, y, mask, None)[0]  # noqa: SLF001

    def with_operator(self, operator: Any) -> Self:
        """A copy of this network and its trained weights, on another matrix."""
        operator = self.precision_rule.operator_from(operator, self.operator)
        require_fit(operator, self.prior, self.channel, self.precisions)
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
        post = viewed(self, validation_product=None).infer(y, operator)
        if x is not None:
            factor = widening_for(post, x) * getattr(self, "variance_factor", 1)
            self.register_buffer("variance_factor", factor)
        with full_precision(self.operator.device, self.prior.needs_cautious_steps):
            problem = passes.prepare(self._stack(operator, None), y, None, self.iterations).problem
            keep_record(self, Record.of(post, problem))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        keep_record(self, None)  # It was of the weights that are now replaced.
        for name in ("variance_factor", *BUFFERS):
            if (stored := state.get(prefix + name)) is not None:
                self.register_buffer(name, self.operator.anchor.new_ones(stored.shape))
        super()._load_from_state_dict(state, prefix, *rest)

    def compile(self, *args: Any, whole: bool = False, **options: Any) -> None:
        """Compile the start of a pass, one layer and the end, so the wait does not grow with depth.

        On CUDA, `forward` and `infer` with no gradient then replay the whole pass as one graph.

        Args:
            *args: As for `torch.compile`.
            whole: Compile all the layers of `forward` together. That takes minutes, and saves
                time on a single signal.
            **options: As for `torch.compile`.
        """
        self._compiled = Compiled(whole, args, options)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        graphs.forget(self)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_compiled": None}  # As for any module, a copy is eager.


def _learned_parts(learn: bool | str | Iterable[str]) -> tuple[str, ...]:
    if isinstance(learn, bool):
        return _LEARNABLE if learn else ()
    names = [learn] if isinstance(learn, str) else learn
    known = (*_LEARNABLE, "corrections")
    chosen = {require_choice("name in learn:", name, known) for name in names}
    return tuple(name for name in known if name in chosen)

"""The network behaves as any PyTorch layer does."""

import copy
import itertools
import pickle

import pytest
import torch
from helpers import disturb, one_bit, relative
from torch import nn

import vamp_torch as vt


@pytest.mark.parametrize("leading", [(), (0,), (1,), (2, 3), (2, 0)])
@pytest.mark.parametrize("init", ["paper", "prior"])
def test_any_leading_dimensions(leading, init):
    net, _, _ = one_bit(init=init, learn=True)
    y = torch.randn(*leading, 64).sign()
    assert net(y).shape == (*leading, 16)
    for options in ({}, {"tol": 10.0}, {"tune": True}, {"adaptive": True}):
        post = net.infer(y, **options)
        assert (post.variance.shape, post.z_variance.shape) == ((*leading, 16), y.shape)
        assert post.converged.shape == leading


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    "options", [{}, {"tol": 0.01}, {"tune": True}, {"adaptive": True}], ids=str
)
def test_a_batch_equals_a_loop(options):
    net, _, y = one_bit(dtype=torch.float64, iterations=20, damping=0.8)
    looped = torch.stack([net.infer(row, **options).mean for row in y])
    assert relative(net.infer(y, **options).mean, looped) < 1e-8


def test_inside_sequential_gradients_reach_everything():
    net = vt.GLMVAMP(
        torch.randn(12, 6), vt.BernoulliGaussian(0.3, 0.1), vt.AWGN(0.5), 3, learn=True
    )
    model = nn.Sequential(nn.Linear(5, 12), net, nn.Linear(6, 2))
    model(torch.randn(7, 5)).square().sum().backward()
    for name, parameter in model.named_parameters():
        assert parameter.grad.isfinite().all() and parameter.grad.abs().sum() > 0, name


@pytest.mark.parametrize("init", ["paper", "prior"])
@pytest.mark.parametrize("depth", [3, 22])
def test_gradcheck_of_the_parameters(init, depth):
    net, _, y = one_bit(
        24,
        8,
        2,
        dtype=torch.float64,
        iterations=depth,
        learn=True,
        init=init,
        tied=depth > 3,
        damping=1 if depth == 3 else 0.7,
    )
    names, values = zip(*net.named_parameters(), strict=True)

    def output(*values):
        return torch.func.functional_call(net, dict(zip(names, values, strict=True)), y)

    assert torch.autograd.gradcheck(output, values, fast_mode=True)


def test_float32_gradients_match_float64():
    net, x, y = one_bit(256, 64, 16, learn=True)
    gradients = []
    for each in (net, copy.deepcopy(net).double()):
        vt.debiased_nmse(each(y), x).log().mean().backward()
        gradients.append(torch.stack([p.grad for p in each.parameters()]))
    assert relative(*gradients) < 1e-3


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(
    ("learn", "each"), [((), 0), ("prior", 3), (("channel", "damping"), 3), (True, 6)]
)
def test_learn_and_tied_choose_parameters_and_leave_the_output(learn, each, tied):
    plain, _, y = one_bit()
    net = vt.GLMVAMP(
        plain.operator,
        vt.BernoulliGaussian(1 / 8),
        vt.Probit(1e-3, 0.01),
        5,
        learn=learn,
        tied=tied,
    )
    last_prior = 3 * ("prior" in net.learn)
    assert sum(p.requires_grad for p in net.parameters()) == (
        each if tied else 5 * each + last_prior
    )
    assert torch.equal(net(y), plain(y))


def test_copies_and_state_dicts():
    net, _, y = one_bit(learn=True)
    expected = disturb(net)(y)
    fresh = one_bit()[0]
    fresh.load_state_dict(net.state_dict())
    for other in (copy.deepcopy(net), pickle.loads(pickle.dumps(net)), fresh):
        assert torch.equal(other(y), expected)
    with pytest.raises(RuntimeError, match="Unexpected key"):
        one_bit(learn=True, tied=True)[0].load_state_dict(net.state_dict())


def test_the_operator_is_held_once_and_the_given_parts_are_left_alone():
    prior = vt.BernoulliGaussian(0.1)
    net = disturb(vt.VAMP(torch.randn(64, 16), prior, 0.1, 50, learn=True))
    assert sum(tensor.numel() for tensor in net.state_dict().values()) < 2 * 64 * 16
    assert prior.rate.item() == pytest.approx(0.1)


def test_autocast_and_inference_mode_change_nothing(device):
    net, _, y = one_bit(learn=True)
    expected, tuned = net(y), net.infer(y, tune=True, adaptive=True).mean
    with torch.autocast(device.type, torch.bfloat16):
        assert torch.equal(net(y.bfloat16()), expected)
        assert torch.equal(net.infer(y).mean, expected)
    with torch.inference_mode():
        assert torch.equal(net(y), expected)
        assert torch.equal(net.infer(y, tune=True, adaptive=True).mean, tuned)


def test_bits_in_any_alphabet():
    net, _, y = one_bit()
    for same in (y > 0, (y > 0).to(torch.uint8), y.double(), y.cpu().numpy(), y.tolist()):
        assert torch.equal(net(same), net(y))


def test_another_operator_of_another_size():
    net, other = disturb(one_bit(learn=True)[0]), torch.randn(30, 10)
    y, moved = torch.randn(30).sign(), copy.deepcopy(net)
    moved.operator = vt.Dense(other)
    assert torch.equal(net(y, operator=other), moved(y))


def test_layers_stack_by_hand_and_runs_continue():
    net, _, y = one_bit(iterations=6, dtype=torch.float64)
    messages = net.infer(y, iterations=2).messages
    assert relative(net.infer(y, iterations=4, init=messages).mean, net(y)) < 1e-12
    warm = vt.GLMVAMP(net.operator, net.prior, net.channel, 4, init=messages)
    assert relative(warm(y), net(y)) < 1e-12
    for layer in net.layers[2:]:
        messages = layer(messages, y > 0, net.operator)
    assert relative(net.prior(messages.r, messages.gamma)[0], net(y)) < 1e-12


def test_the_prior_start_saves_one_iteration():
    net, _, y = one_bit(dtype=torch.float64)
    assert relative(net.infer(y, init="prior", iterations=4).mean, net(y)) < 1e-2


def test_damping_is_a_weighted_mean_of_natural_parameters():
    net, _, y = one_bit(dtype=torch.float64)
    old = net.infer(y, iterations=3).messages
    fresh = net.layers[0](old, y, net.operator)
    damped = vt.GLMVAMPLayer(net.prior, net.channel, 0.3)(old, y, net.operator)
    assert relative(damped.tau, 0.3 * fresh.tau + 0.7 * old.tau) < 1e-12
    assert (
        relative(damped.gamma * damped.r, 0.3 * fresh.gamma * fresh.r + 0.7 * old.gamma * old.r)
        < 1e-12
    )


def test_early_stopping():
    A, x = vt.random_matrix(100, 200), vt.sparse_signal((8, 200), 8)
    net, y = vt.VAMP(A, vt.BernoulliGaussian(0.04), 1e-4, 50), vt.AWGN(1e-4).sample(x @ A.T)
    post = net.infer(y, tol=1e-4, trace=True)
    assert post.converged.all() and not post.advice
    assert len(post.trace) == post.iterations.max() + 1 < 25
    assert relative(post.mean, net(y)) < 1e-3
    with pytest.warns(vt.ConvergenceWarning, match="8 of 8 signals did not converge.*Try: more"):
        assert not net.infer(y, tol=1e-4, iterations=2).converged.any()


def test_checkpointing_gives_the_same_gradients_and_keeps_less():
    net, _, y = one_bit(learn=True, iterations=10)
    gradients, kept = [], []
    for net.checkpoint in (False, True):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, sizes=sizes: sizes.append(t.numel()) or t, lambda t: t
        ):
            loss = net(y).square().sum()
        gradients.append(torch.stack(torch.autograd.grad(loss, list(net.parameters()))))
        kept.append(sum(sizes))
    assert torch.equal(*gradients)
    assert kept[1] < kept[0] / 5


@pytest.mark.parametrize("kind", ["one bit", "flips", "linear", "wide", "VAMP"])
@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_values_and_gradients_stay_finite_in_hard_cases(kind, scale):
    cases = list(itertools.product((1, 1e8), (0, 1e-4), (False, True)))
    # In other units, half of them still hold every pair of settings.
    for condition, noise, all_ones in cases if scale == 1 else [cases[k] for k in (0, 3, 5, 6)]:
        A = vt.random_matrix(4 if kind == "wide" else 32, 8, condition)
        x, noise_var = vt.sparse_signal((4, 8), 2) * scale, noise * scale**2
        bits = kind in ("one bit", "flips")
        channel = vt.Probit(noise_var, 0.01 * (kind == "flips")) if bits else vt.AWGN(noise_var)
        y = channel.sample(x @ A.T)
        y = torch.ones_like(y) * (1 if bits else scale) if all_ones else y
        prior = vt.BernoulliGaussian(0.25, var=scale**2)
        network, model = (vt.VAMP, noise_var) if kind == "VAMP" else (vt.GLMVAMP, channel)
        net = network(A, prior, model, 200, learn=True, tied=True)
        ((net(y) - x) / scale).square().mean().backward()
        assert all(p.grad.isfinite().all() for p in net.parameters()), (condition, noise, all_ones)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_units_of_the_data_do_not_matter(scale):
    net, _, y = one_bit(256, 64, init="prior")
    model = vt.BernoulliGaussian(1 / 8, var=scale**2), vt.Probit(1e-3 * scale**2, 0.01)
    assert relative(vt.GLMVAMP(net.operator, *model, 5, init="prior")(y) / scale, net(y)) < 1e-3


def test_a_pause_in_x_is_not_taken_for_convergence():
    """With equal singular values and the prior's start, x moves only every second iteration."""
    net, x, y = one_bit(512, 64, condition=1, iterations=100, init="prior")
    stopped = net.infer(y, tol=0.02)
    assert stopped.iterations.min() > 3
    assert vt.debiased_nmse(stopped.mean, x).mean() < 2 * vt.debiased_nmse(net(y), x).mean()


def test_complex_buffers_of_a_users_prior_survive():
    class Centred(vt.Prior):
        def __init__(self):
            super().__init__()
            self.register_buffer("centre", torch.tensor(1 + 2j))

        def forward(self, r, precision):
            return (self.centre + precision * r) / (1 + precision), 1 / (1 + precision)

    net = vt.VAMP(torch.randn(4, 3, dtype=torch.complex64), Centred(), 0.1).double()
    assert (net.prior.centre.dtype, net.prior.centre.item()) == (torch.complex128, 1 + 2j)

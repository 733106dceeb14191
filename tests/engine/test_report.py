"""What a pass refuses: by raising where it can, and otherwise as NaN."""

import pytest
import torch
from denoiser_cases import CASES
from helpers import relative
from model_cases import as_fit_builds
from torch.fx.experimental.proxy_tensor import make_fx

import vamp_torch as vt

pytestmark = pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
CHANNELS = [name for name, case in CASES.items() if isinstance(case.make(), vt.Channel)]


def passes(check, *arguments):
    try:
        check(*arguments)
    except ValueError:
        return False
    return True


@pytest.mark.parametrize("name", CHANNELS)
def test_a_channel_admits_just_the_signals_that_its_check_passes(name):
    channel = CASES[name].make()
    values = torch.tensor([1.0, 0.0, -1.0, 0.5, 2.0, 255.0, torch.inf, torch.nan])
    for y in torch.cartesian_prod(values[:3], values):
        assert bool(channel.admits(y)) == passes(channel.check, y), y


def test_signs_and_bits_may_not_be_mixed_in_a_batch_and_the_fewer_are_refused():
    signs, bits, ones = torch.tensor([[1.0, -1.0], [1.0, 0.0], [1.0, 1.0]])
    for rows in (signs, ones, bits, signs), (bits, ones, signs, bits):
        assert vt.Probit(0.1).admits(torch.stack(rows))[:, 0].tolist() == [True, True, False, True]


@pytest.mark.parametrize("stray", [-7.0, 0.5, 1e9, torch.nan])
def test_a_stray_bin_is_named_and_never_looked_up(stray):
    net = vt.GLMVAMP(torch.randn(6, 4), vt.Gaussian(), vt.Quantized([-1.0, 1.0], 0.1), 2)
    y = torch.ones(3, 6)
    y[2, 4] = stray
    for call in net, net.infer, lambda y: net.sample(y, 2, steps=2):
        with pytest.raises(ValueError, match=r"index \(2, 4\)|NaN"):
            call(y)
    assert net(y, mask=y == 1).isfinite().all()


@pytest.mark.parametrize("wrap", [lambda channel: channel, lambda base: vt.Calibrated(base, 6)])
def test_a_users_own_check_takes_the_place_of_ours(wrap):
    class SoftBits(vt.Probit):
        def check(self, y):
            if y.abs().max() > 1:
                raise ValueError("too loud")

    net = vt.GLMVAMP(torch.randn(6, 4), vt.Gaussian(), wrap(SoftBits(0.1)), 2)
    assert relative(net(torch.full((6,), -0.5)), net(torch.ones(6))) > 1
    with pytest.raises(ValueError, match="too loud"):
        net(torch.full((6,), 2.0))


@torch.no_grad()
def test_where_nothing_can_raise_a_refused_signal_is_nan_and_the_others_are_whole():
    net, x, y = as_fit_builds("mixture", 3)
    net.fit_error_bars(y, x)

    def results(y):
        post = net.infer(y)
        samples = net.sample(y, 1, steps=2)[0]
        return (
            net(y),
            post.mean,
            post.variance,
            post.z_mean,
            post.fit[:, None],
            samples,
            post.reliable,
        )

    traced, y = make_fx(results)(y[:3]), y[:3].clone()
    wanted = results(y)
    y[1] = 255 * (y[1] > 0)
    *values, reliable = traced(y)
    assert all(each[1].isnan().all() and each[::2].isfinite().all() for each in values)
    for found, whole in zip(values[:-1], wanted, strict=False):
        assert relative(found[::2], whole[::2]) < 1e-4
    assert not reliable[1] and reliable[::2].equal(wanted[-1][::2])


def test_so_is_one_with_a_bad_start_and_all_of_its_group():
    net = vt.VAMP(torch.randn(6, 4), vt.JointSparse(0.5, 2), 0.1, 2)
    y, gamma = torch.randn(2, 2, 6), torch.ones(2, 2, 1)

    def started(gamma):
        return net(y, init=vt.Messages(torch.zeros(4), gamma, torch.zeros(6), torch.ones(1)))

    traced = make_fx(started)(gamma)
    gamma[0, 1] = -1
    assert traced(gamma).isnan().all(-1).tolist() == [[True, True], [False, False]]
    with pytest.raises(ValueError, match="gamma and tau positive"):
        started(gamma)


def test_an_empty_batch_has_an_empty_result():
    net, x, y = as_fit_builds("sparse", 3)
    net.fit_error_bars(y, x)
    post = net.infer(y[:0])
    assert net(y[:0]).shape == post.variance.shape == (0, 16) and post.advice == ""

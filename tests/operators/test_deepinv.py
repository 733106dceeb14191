"""Against the real deepinv package."""

import pytest
import torch
from helpers import relative

import vamp_torch as vt

deepinv = pytest.importorskip("deepinv")
pytestmark = pytest.mark.host
physics = deepinv.physics


def blur(shape):
    return physics.BlurFFT(shape, torch.rand(1, 1, 3, 3)), shape


PHYSICS = {
    "blur, even": lambda: blur((1, 6, 8)),
    "blur, odd": lambda: blur((2, 5, 7)),
    "inpainting": lambda: (physics.Inpainting((1, 6, 6), 0.6), (1, 6, 6)),
    "denoising": lambda: (physics.Denoising(), (1, 4, 4)),
    "mri": lambda: (physics.MRI((torch.rand(1, 2, 6, 6) < 0.5).float(), (2, 6, 6)), (2, 6, 6)),
    "decolorize": lambda: (physics.Decolorize(), (3, 4, 4)),
    "single pixel": lambda: (physics.SinglePixelCamera(20, (1, 8, 8)), (1, 8, 8)),
}
WITH_NO_SVD = {
    "blur": lambda: (physics.Blur(torch.rand(1, 1, 3, 3)), (1, 16, 16)),
    "downsampling": lambda: (physics.Downsampling((1, 16, 16), "bicubic", 2), (1, 16, 16)),
    "tomography": lambda: (physics.Tomography(10, 16, normalize=False), (1, 16, 16)),
    "coils": lambda: (coils(16), (2, 16, 16)),
}


def coils(side):
    maps = torch.randn(1, 3, 2, 2, 2).movedim(-1, 0)[:, 0]
    maps = torch.complex(*torch.nn.functional.interpolate(maps, (side, side), mode="bilinear"))
    lines = (torch.rand(side) < 0.4) | ((torch.arange(side) - side / 2).abs() < 3)
    return physics.MultiCoilMRI(lines.float().expand(side, side).clone(), maps[None])


@pytest.mark.parametrize("name", PHYSICS)
def test_physics_equal_their_dense_matrices(name):
    theirs, shape = PHYSICS[name]()
    operator = vt.DeepinvPhysics(theirs, shape)
    rows, columns = operator.shape
    dense = vt.Dense(theirs.A(torch.eye(columns).reshape(-1, *shape)).flatten(1).T)
    r, p, ratio = torch.randn(2, columns), torch.randn(2, rows), torch.tensor([[0.05], [2.0]])
    for got, wanted in zip(operator.lmmse(r, p, ratio), dense.lmmse(r, p, ratio), strict=True):
        assert relative(got.mean, wanted.mean) < 1e-4
        assert relative(got.odds, wanted.odds) < 1e-4
    assert relative(operator.to(torch.float64)(r.double()), dense(r)) < 1e-5


@pytest.mark.parametrize("name", WITH_NO_SVD)
def test_other_physics_are_solved_by_conjugate_gradients(name, tmp_path):
    theirs, shape = WITH_NO_SVD[name]()
    operator = vt.DeepinvPhysics(theirs, shape)
    A = theirs.A(torch.eye(operator.shape[1]).reshape(-1, *shape)).flatten(1).T
    noise_var, y = 0.05 * A.square().sum(1).max(), torch.randn(2, A.shape[1]) @ A.T
    net = vt.VAMP(operator, vt.Gaussian(), noise_var, 3)
    wanted = torch.linalg.solve(A.T @ A + noise_var * torch.eye(A.shape[1]), A.T @ y.T).T
    assert relative(net(y), wanted) < 1e-3
    vt.save(net, tmp_path / "net.pt")
    assert relative(vt.load(tmp_path / "net.pt", physics=theirs)(y), wanted) < 1e-3


def test_nonlinear_physics_are_refused():
    with pytest.raises(TypeError, match="no linear physics"):
        vt.DeepinvPhysics(physics.Physics(torch.square), (1, 8, 8))


@pytest.mark.parametrize("name", ["inpainting", "coils"])
@pytest.mark.parametrize("filler", [0.0, 7.0, torch.nan])
def test_what_a_mask_leaves_unmeasured_is_missing(name, filler):
    image = torch.zeros(1, 1 if name == "inpainting" else 2, 24, 24)
    image[..., 4:15, 8:20] = 1
    theirs = physics.Inpainting((1, 24, 24), 0.6) if name == "inpainting" else coils(24)
    is_measured = theirs.A(torch.randn_like(image)).flatten() != 0
    y = vt.AWGN(0.05**2).sample(theirs.A(image).flatten()).where(is_measured, filler)
    operator = vt.DeepinvPhysics(theirs, image.shape[1:])
    post = vt.solve(operator, y, vt.WaveletShrinkage(image.shape[1:]), "awgn")
    assert 0.02 < post.parameters["channel.noise_var"].sqrt() < 0.07
    assert relative(post.mean, image.flatten()) < 0.2 and post.reliable


def test_a_denoiser_that_is_told_of_the_wrong_scale_is_not_reliable():
    image = torch.zeros(16, 16)
    image[4:11, 5:13] = 255
    operator = vt.CircularConvolution(torch.ones(3, 3) / 9, (16, 16))
    channel, denoiser = vt.AWGN(4.0), deepinv.models.TVDenoiser(n_it_max=20)
    y = channel.sample(operator(image.flatten()))
    with pytest.warns(vt.ConvergenceWarning, match="give PlugIn those of the image"):
        assert not vt.solve(operator, y, vt.PlugIn(denoiser, (1, 16, 16)), channel).reliable
    assert vt.solve(
        operator, y, vt.PlugIn(denoiser, (1, 16, 16), mean=60, var=1e4), channel
    ).reliable


@pytest.mark.parametrize("name", ["DRUNet", "DnCNN", "MedianFilter"])
def test_denoisers_get_sigma_as_a_standard_deviation(name, tmp_path):
    options = {"in_channels": 1, "out_channels": 1, "pretrained": None}
    options = {
        "DRUNet": {**options, "nc": (4, 4, 4, 4), "nb": 1},
        "DnCNN": {**options, "depth": 3},
    }.get(name, {})
    denoiser = getattr(deepinv.models, name)(**options)
    prior, r = vt.PlugIn(denoiser, (1, 32, 32)).eval(), torch.rand(2, 1024)
    expected = denoiser(r.reshape(2, 1, 32, 32), 0.1).flatten(1)
    assert relative(prior(r, torch.full((2, 1), 100.0))[0], expected) < 1e-5

    theirs, shape = blur((1, 32, 32))
    net = vt.VAMP(vt.DeepinvPhysics(theirs, shape), prior, 0.01, 2, tied=True).eval()
    vt.save(net, tmp_path / "net.pt")
    assert torch.equal(vt.load(tmp_path / "net.pt", physics=theirs, denoiser=denoiser)(r), net(r))


@pytest.mark.parametrize("name", ["blur, even", "inpainting", "mri"])
def test_a_new_filter_or_mask_is_followed(name):
    theirs, shape = PHYSICS[name]()
    net = vt.VAMP(vt.DeepinvPhysics(theirs, shape), vt.Gaussian(), 0.01, 3)
    other = PHYSICS[name]()[0]
    theirs.update(**({"filter": other.filter} if "blur" in name else {"mask": other.mask}))
    y = other.A(torch.randn(2, *shape)).flatten(1)
    fresh = vt.VAMP(vt.DeepinvPhysics(other, shape), vt.Gaussian(), 0.01, 3)
    assert relative(net(y), fresh(y)) < 1e-5


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_total_variation_deblurs_and_gives_one_answer():
    image = torch.zeros(24, 24)
    image[5:15, 8:20], image[12:20, 3:10] = 0.8, 0.4
    operator = vt.CircularConvolution(torch.ones(5, 5) / 25, (24, 24))
    y = vt.AWGN(1e-4).sample(operator(image.flatten()))
    prior = vt.PlugIn(deepinv.models.TVDenoiser(n_it_max=200), (1, 24, 24), mean=0.3, var=0.1)
    net = vt.VAMP(operator, prior, 1e-4, 20, update="admm", tied=True).eval()
    assert torch.equal(net(y), net(y))
    post = vt.solve(operator, y, prior, vt.AWGN(1e-4))
    assert post.method == "admm" and not post.parameters
    assert vt.nmse(post.mean, image.flatten()) < 0.2 * vt.nmse(y, image.flatten())


def square():
    image = torch.zeros(1, 1, 16, 16)
    image[..., 3:11, 5:13] = 1
    return image


def test_a_solver_follows_a_new_mask():
    theirs = physics.Inpainting((1, 16, 16), 0.7)
    solver = vt.Solver(
        vt.DeepinvPhysics(theirs, (1, 16, 16)), vt.WaveletShrinkage((16, 16)), vt.AWGN(1e-4)
    )
    theirs.update(mask=(torch.rand(1, 1, 16, 16) < 0.7).float())
    y = theirs.A(square()).where(theirs.mask > 0, torch.nan).flatten()
    assert relative(solver(y).mean, square().flatten()) < 0.2


@pytest.mark.filterwarnings("ignore:At least one input physics")
@pytest.mark.parametrize("wrapper", ["composed physics", "basis"])
def test_a_mask_is_seen_through_what_wraps_it(wrapper):
    mask = physics.Inpainting((1, 8, 8), 0.6)
    if wrapper == "basis":
        operator = vt.DeepinvPhysics(mask, (1, 8, 8)) @ vt.DCTBasis((8, 8))
    else:
        both = physics.compose(physics.Blur(torch.rand(1, 1, 3, 3), "circular"), mask)
        operator = vt.DeepinvPhysics(both, (1, 8, 8))
    assert torch.equal(operator.unmeasured(), mask.mask.flatten() == 0)


OTHER_DTYPES = {
    "boolean mask": lambda: physics.Inpainting((2, 8, 8), torch.rand(1, 2, 8, 8) < 0.5),
    "boolean MRI": lambda: physics.MRI(torch.rand(1, 2, 8, 8) < 0.5),
    "float64 blur": lambda: physics.Blur(torch.rand(1, 1, 3, 3).double(), "circular"),
    "float64 tomography": lambda: physics.Tomography(6, 8, normalize=False, dtype=torch.float64),
    "tomography": lambda: physics.Tomography(6, 8, normalize=False),
    "random": lambda: physics.CompressedSensing(20, (2, 8, 8)),
}


@pytest.mark.parametrize("name", OTHER_DTYPES)
def test_physics_of_any_dtype_and_converted(name):
    operator = vt.DeepinvPhysics(OTHER_DTYPES[name](), (2, 8, 8))
    assert (operator.dtype == torch.float64) == name.startswith("float64")
    A = operator.double().to_dense()
    y, ridge = torch.randn(len(A)).double(), float(A.square().sum(1).max())
    wanted = torch.linalg.solve(A.T @ A + ridge * torch.eye(128), A.T @ y)
    assert relative(vt.VAMP(operator, vt.Gaussian(), ridge, 3)(y), wanted) < 1e-4

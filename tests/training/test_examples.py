"""The forms in which `fit` takes examples, and which of them it holds out."""

import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image

import vamp_torch as vt
from vamp_cli.main import main
from vamp_training.automatic.starts import thinned
from vamp_training.data import MeasurementData
from vamp_training.data.forms import read_all
from vamp_training.data.holdout import ExampleArrays

pytestmark = pytest.mark.host


def splits(x, y=None):
    source = ExampleArrays(x, y)
    source.prepare(vt.RandomDCT(4, x.shape[1]))
    return [source.of(split)[0] for split in ("train", "validation", "test")]


@pytest.mark.parametrize(("kinds", "each"), [(2, 100), (10, 100), (6, 700)])
def test_every_kind_of_sorted_signals_trains_and_validates(kinds, each):
    x = torch.randn(kinds * each, 16)
    x[:, 0] = torch.arange(kinds).repeat_interleave(each)
    train, validation, test = splits(x)
    assert len(train[:, 0].unique()) == len(validation[:, 0].unique()) == kinds
    assert len(train) == 0.9 * len(x) == len(x) - len(validation) - len(test)


@pytest.mark.parametrize(("size", "hop", "count"), [(64, 16, 2000), (32, 1, 3000), (50, 35, 300)])
@pytest.mark.parametrize("is_standardised", [False, True])
def test_held_out_windows_share_no_sample_with_training(size, hop, count, is_standardised):
    x = torch.randn(size + hop * (count - 1)).cumsum(0).unfold(0, size, hop)
    x = (x - x.mean(1, True)) / x.std(1, keepdim=True) if is_standardised else x
    starts = [hop * (part[:, None] == x).all(-1).int().argmax(-1) for part in splits(x)]
    assert (starts[0][:, None] - torch.cat(starts[1:])).abs().min() >= size
    assert len(starts[0]) > 0.78 * count


def test_copies_stay_on_one_side_and_count_once():
    x = torch.randn(60, 16)[torch.randint(60, (1200,))]
    train, validation, test = splits(x)
    assert not (train[:, None] == torch.cat([validation, test])).all(-1).any()
    assert len(train) + len(validation) + len(test) == 1200
    assert 60 <= len(thinned(x)) < 70
    often_silent = torch.randn(200, 16) * (torch.arange(200) % 2)[:, None]
    assert len(thinned(often_silent)) == 200


@pytest.mark.parametrize(
    ("level", "values"), [(0, [-9999]), (0, [1e20, 1e20, -999]), (1000, [0, 0]), (0, [-32768] * 9)]
)
@pytest.mark.parametrize("side", "xy")
def test_signals_with_a_fill_value_are_named_and_left_out(level, values, side):
    given = {"x": level + torch.randn(300, 16), "y": level + torch.randn(300, 4)}
    given[side][170 : 170 + len(values), 2] = torch.tensor(values).float()
    with pytest.warns(match=f"{len(values)} of the signals in {side} .* signal 170"):
        assert sum(map(len, splits(**given))) == 300 - len(values)


def test_rare_events_and_heavy_tails_are_no_fill_values():
    events = 100 * torch.randn(300, 16) * (torch.rand(300, 1) < 0.05) + torch.randn(300, 16)
    heavy = torch.distributions.StudentT(4).sample((300, 16))
    for x in events, heavy, (torch.rand(300, 16) < 0.02).float():
        assert sum(map(len, splits(x))) == 300


def read(x, size, shape=None, y=None):
    return read_all(vt.RandomDCT(4, size), x, y, shape)


def test_recordings_are_cut_into_windows_that_span_no_two(tmp_path, capsys):
    first, second = np.arange(20_000, dtype="i2"), -np.arange(1, 1001, dtype="i2")
    scipy.io.wavfile.write(tmp_path / "a.wav", 8000, first)
    scipy.io.wavfile.write(tmp_path / "b.wav", 8000, second)
    scipy.io.wavfile.write(tmp_path / "c.wav", 8000, second[:9])
    (tmp_path / "notes.txt").write_text("Three takes.")
    for given in tmp_path, [first, second]:
        x, _, shape = read(given, 32)
        assert shape == (32,) and (x.diff().abs() == 1).all() and x[:2, 0].tolist() == [0, 8]
        assert len(x) == (20_000 - 24) // 8 + (1000 - 24) // 8
    told = capsys.readouterr().err
    assert "notes.txt" in told and "1 shorter" in told and "windows of 32" in told
    x, y, _ = read(first, 32, y=np.arange(2500.0))
    assert x[:, 0].tolist() == (8 * y[:, 0]).tolist() == list(range(0, 20_000, 32))


def test_a_damaged_recording_is_refused(tmp_path):
    scipy.io.wavfile.write(tmp_path / "a.wav", 8000, np.arange(2000, dtype="i2"))
    (tmp_path / "a.wav").write_bytes((tmp_path / "a.wav").read_bytes()[:1000])
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path / "a.wav", 32)


def test_pictures_are_read_whole_or_as_tiles(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(5, 8, 6, 3), dtype="u1")
    for k, each in enumerate(pixels):
        Image.fromarray(each).save(tmp_path / f"{k}.png")
    levels = torch.tensor(pixels) / 255
    x, _, shape = read(tmp_path, 144)
    assert shape == (3, 8, 6) and torch.equal(x, levels.movedim(-1, 1).flatten(1))
    assert torch.equal(read(tmp_path, 144, (8, 6, 3))[0], levels.flatten(1))
    grey, x = levels @ torch.tensor([0.299, 0.587, 0.114]), read(tmp_path, 12, (4, 3))[0]
    assert len(x) == 20 and torch.allclose(x[2], grey[0, 4:, :3].flatten(), atol=1e-3)
    with pytest.raises(ValueError, match="8 x 6 pixels.*shape"):
        read(tmp_path, 100)


def test_stacks_of_images_keep_or_take_the_order_of_their_entries(tmp_path):
    images = torch.randn(7, 8, 6, 3)
    np.save(tmp_path / "x.npy", images)
    scipy.io.savemat(tmp_path / "x.mat", {"x": images[..., 0].movedim(0, -1).numpy()})
    x, _, shape = read(tmp_path / "x.npy", 144)
    assert shape == (8, 6, 3) and torch.equal(x.float(), images.flatten(1))
    assert torch.equal(read(images, 144, (3, 8, 6))[0], images.movedim(-1, 1).flatten(1))
    x, _, shape = read(tmp_path / "x.mat", 48)
    assert shape == (8, 6) and torch.equal(x.float(), images[..., 0].flatten(1))


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_neural_prior_with_its_channels_last_is_the_same_denoiser(is_complex):
    x = torch.randn(20, 3, 6, 5, dtype=torch.cfloat if is_complex else torch.float)
    first = vt.NeuralPrior((3, 6, 5), hidden=4, complex_signals=is_complex).set_units(x)
    last = vt.NeuralPrior((6, 5, 3), hidden=4, complex_signals=is_complex, channels_last=True)
    torch.nn.init.normal_(first.body.tail.weight)
    last.set_units(x.movedim(1, -1)).body.load_state_dict(first.body.state_dict())
    found = last(x.movedim(1, -1).flatten(1), torch.ones(1))
    for one, other in zip(first(x.flatten(1), torch.ones(1)), found, strict=True):
        torch.testing.assert_close(
            one.view(x.shape).movedim(1, -1).flatten(1), other, rtol=1e-4, atol=1e-5
        )


@pytest.mark.parametrize("place", [0, 12])
def test_a_label_column_is_named(place, tmp_path, capsys):
    signals, names = np.random.default_rng(0).random((40, 12)), [f"t{k}" for k in range(12)]
    table, path = np.insert(signals, place, np.arange(40) % 3, 1), tmp_path / "x.csv"
    names.insert(place, "Label")
    np.savetxt(path, table, delimiter=",", header=",".join(names), comments="")
    assert np.array_equal(read(path, 12)[0], signals) and "Label" in capsys.readouterr().err
    np.savetxt(path, table, delimiter=",")
    for given in path, table:
        with pytest.raises(ValueError, match=f"If column {place + 1}.* is a label"):
            read(given, 12)
    assert np.array_equal(read(f"{path}:-{place + 1}", 12)[0], signals)
    np.savetxt(path, table[:12], delimiter=",")
    assert len(read(path, 12)[0]) == 13
    assert "took its 13 columns as the signals" in capsys.readouterr().err


@pytest.mark.parametrize("first", ["[12.50]", "(3.5)", "*7.25", "{1e-3}"])
def test_a_marked_first_value_is_no_heading(first, tmp_path):
    (tmp_path / "y.csv").write_text(f"profit\n{first}\n3.25\n8.75\n1.5\n")
    with pytest.raises(ValueError, match="line 2"):
        vt.read_array(tmp_path / "y.csv")


def test_the_command_reads_images_and_offers_no_option_that_it_lacks(tmp_path, capsys):
    np.save(tmp_path / "A.npy", torch.randn(30, 16))
    np.save(tmp_path / "x.npy", torch.randn(60, 4, 4).cumsum(1))
    flags = ["fit", f"--matrix={tmp_path}/A.npy", f"--out={tmp_path}", "--effort=0.001"]
    assert main([*flags, f"--signals={tmp_path}/x.npy", "--data.sensor.bits=null"]) == 0
    assert "NeuralPrior" in capsys.readouterr().out
    (tmp_path / "x.csv").write_text("1,2,3\n4,,6\n7,8,9\n1,1,2\n")
    assert main([*flags, f"--signals={tmp_path}/x.csv"]) == 1
    told = capsys.readouterr().err
    assert "line 2" in told and "nan_is_missing" not in told


def test_functions_on_another_device_measure_the_batches(monkeypatch):
    """The meta device stands in for CUDA. It has no values, so those that leave it become 1."""
    monkeypatch.setattr(
        torch.Tensor, "cpu", lambda t: torch.ones(t.shape, dtype=t.dtype) if t.is_meta else t
    )
    gains = torch.ones(8, device="meta")
    A = vt.MatrixFree(lambda x: x * gains, lambda z: z * gains, (8, 8), device="meta")
    batch = MeasurementData(A, torch.randn(9, 8), channel=vt.AWGN(0.0)).batch("train", 0, 2)
    assert torch.equal(batch.y, torch.ones(2, 8))

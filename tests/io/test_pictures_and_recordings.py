"""Pictures, recordings and folders lose nothing on the way in or out."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.io import wavfile

import vamp_torch as vt
import vamp_training
from vamp_cli.commands.recover_pictures import write_estimate
from vamp_cli.main import main
from vamp_torch.io.pictures import write_picture
from vamp_training import data
from vamp_training.automatic import report
from vamp_training.data import tiles
from vamp_training.data.crops import PhotoCrops
from vamp_training.data.forms import read_all

pytestmark = pytest.mark.host
RANDOM = np.random.default_rng(0)
GREY, COLOUR = RANDOM.integers(0, 256, (6, 8), "u1"), RANDOM.integers(0, 256, (6, 8, 3), "u1")
DEEP, DEEP_COLOUR = (RANDOM.integers(0, 1024, each.shape, "u2") for each in (GREY, COLOUR))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("x").mkdir()


def examples(size, x="x", y=None, shape=None):
    return read_all(vt.RandomDCT(4, size), x, y, shape)[0].numpy()


def png(path, width, height, depth, kind, rows=b""):
    def chunk(name, body):
        return (
            struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, kind, 0, 0, 0))
    body = chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + header + body)


@pytest.mark.parametrize(
    ("name", "levels", "options"),
    [
        ("a.png", GREY, {}),
        ("a.PNG", DEEP, {}),
        ("a.gif", GREY, {}),
        ("a.bmp", COLOUR, {}),
        ("a.webp", COLOUR, {"lossless": True}),
        ("a[1].tif", DEEP, {"compression": "tiff_lzw"}),
        ("a.tif", DEEP.astype("f4") - 0.5, {}),
        ("a.tif", -DEEP.astype("i4"), {}),
    ],
)
def test_a_picture_gives_its_stored_levels(name, levels, options):
    Image.fromarray(levels).save(name, **options)
    np.testing.assert_array_equal(vt.read_array(name), levels)


def test_deep_colours_keep_their_levels():
    png(
        "x/a.png", 8, 6, 16, 2, b"".join(b"\0" + row.astype(">u2").tobytes() for row in DEEP_COLOUR)
    )
    tifffile.imwrite("x/b.tif", DEEP_COLOUR)
    wanted = DEEP_COLOUR.ravel() / 65535
    np.testing.assert_allclose(examples(144, shape=(6, 8, 3)), [wanted] * 2, rtol=1e-6)
    np.testing.assert_array_equal(vt.read_array("x/a.png"), DEEP_COLOUR)


def test_every_page_is_read_whatever_its_size():
    stack = RANDOM.integers(0, 4096, (7, 6, 8), "u2")
    tifffile.imwrite("a.tif", stack, imagej=True)
    np.testing.assert_array_equal(vt.read_array("a.tif"), stack)
    np.testing.assert_allclose(examples(48, "a.tif"), stack.reshape(7, -1) / 65535, rtol=2e-4)
    Image.fromarray(GREY).save("b.tif", save_all=True, append_images=[Image.fromarray(GREY[:3])])
    assert len(examples(12, "b.tif", shape=(3, 4))) == 6
    with pytest.raises(ValueError, match="pages of b.tif differ in size"):
        vt.read_array("b.tif")


def test_a_picture_is_upright_and_on_white():
    Image.fromarray(np.dstack([0 * GREY, GREY])).save("ink.png")
    np.testing.assert_allclose(vt.read_array("ink.png"), 255 - GREY, atol=1)
    (tags := Image.Exif())[0x0112] = 6  # The camera was turned.
    Image.fromarray(GREY).save("turned.png", exif=tags)
    np.testing.assert_array_equal(vt.read_array("turned.png"), np.rot90(GREY, -1))


def test_the_sources_of_crops_keep_their_depth():
    for index in range(10):
        Image.fromarray(RANDOM.integers(0, 256, (90, 90), "u2")).save(f"x/{index}.png")
    of_images = data.MeasurementData(data.FastMatrix(32, 64), data.Images("x", 8)).batch(
        "train", 0, 9
    )
    for x in of_images.x, PhotoCrops("x", 1, 2).training_item(0, 0)["x"]:
        assert len(x.unique()) > 100 and float(x.mean()) == pytest.approx(128 / 65535, rel=0.1)


@pytest.mark.parametrize("read", [vt.read_array, lambda name: examples(16, name, shape=(4, 4))])
def test_a_bad_picture_is_named(read):
    png("huge.png", 20_000, 20_000, 8, 0)
    Image.fromarray(RANDOM.integers(0, 256, (64, 64), "u1")).save("whole.png")
    Path("cut.png").write_bytes(Path("whole.png").read_bytes()[:-900])
    Path("drawn.png").write_text('<svg xmlns="http://www.w3.org/2000/svg" width="8" height="8"/>')
    for name, cause in ("huge", "has over"), ("cut", "is not a"), ("drawn", "is not a"):
        with pytest.raises(ValueError, match=f"{name}.png {cause}"):
            read(f"{name}.png")


def test_too_many_tiles_are_thinned_evenly_unless_each_has_its_y(monkeypatch):
    monkeypatch.setattr(tiles, "_MOST_ENTRIES", 1024)
    for level in range(4):
        Image.fromarray(np.full((32, 32), level, "u1")).save(f"x/{level}.png")
    kept = examples(16, shape=(4, 4))
    assert np.bincount((255 * kept[:, 0]).round().astype(int)).tolist() == [16] * 4
    assert len(examples(16, y=torch.ones(256, 4), shape=(4, 4))) == 256
    monkeypatch.setattr(tiles, "MOST_BYTES", 8000)
    with pytest.raises(ValueError, match="4,096 values"):
        examples(16, y=torch.ones(256, 4), shape=(4, 4))


def test_files_pair_in_their_natural_order(capsys):
    for index in range(12):
        np.save(f"x/{'Img' if index % 2 else 'img'}{index}.npy", np.full(6, index))
    assert examples(6, y=torch.ones(12, 4))[:, 0].tolist() == [*range(12)]
    assert "img0.npy with signal 1 of y; Img1.npy with signal 2 of y" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dtype", "reach", "silence"), [("i4", 2**31, 0), ("f4", 1, 0), ("u1", 128, 128)]
)
def test_recordings_take_the_scale_of_the_usual_depth(dtype, reach, silence):
    sound = RANDOM.integers(-128, 128, 16) / 128
    for name in "ac":
        wavfile.write(f"x/{name}.wav", 8000, (sound * 2**15).astype("i2"))
    wavfile.write("x/b.wav", 8000, (silence + sound * reach).astype(dtype))
    np.testing.assert_array_equal(examples(16), [sound * 2**15] * 3)


@pytest.mark.parametrize("size", [0, 0x7FFFF024, 0xFFFFFFFF])
def test_a_recording_from_a_pipe_is_whole_and_a_cut_one_is_refused(size):
    wavfile.write("a.wav", 8000, samples := np.arange(100, dtype="i2"))
    content = bytearray(Path("a.wav").read_bytes())
    Path("cut.wav").write_bytes(content[:-50])
    content[4:8] = content[40:44] = size.to_bytes(4, "little")
    Path("a.wav").write_bytes(content)
    np.testing.assert_array_equal(vt.read_array("a.wav"), samples)
    with pytest.raises(ValueError, match="truncated"):
        vt.read_array("cut.wav")


@pytest.mark.parametrize("axis", [400 + 5.5 * np.arange(12), 1e7 / np.arange(500, 1700, 100)])
@pytest.mark.parametrize("save", [np.savetxt, np.save, lambda name, table: np.save(name, table.T)])
def test_an_axis_is_no_signal_and_is_told_of_once(axis, save, capsys):
    spectra = RANDOM.normal(size=(5, 12))
    for index, each in enumerate(spectra):
        save(f"x/{index}{'.txt' * (save is np.savetxt)}", np.c_[axis, each])
    np.testing.assert_allclose(examples(12), spectra)
    told = capsys.readouterr().err
    assert told.count("an axis") == 1 and "So too for 4 more files" in told


def test_the_command_asks_about_an_axis_beside_y(capsys):
    np.save("A.npy", A := RANDOM.normal(size=(12, 3)))
    np.save("y.npy", np.c_[np.arange(12) / 10, A @ [1, 0, -2]])
    line = ["recover", "--matrix=A.npy", "--measurements=y.npy", "--channel=awgn", "--out=x.npy"]
    assert main(line) == 1 and "--index-column yes" in capsys.readouterr().err
    assert main([*line, "--index-column=yes"]) == 0
    np.testing.assert_allclose(np.load("x.npy").ravel(), [1, 0, -2], atol=1e-3)


def test_a_label_is_no_sample():
    table = np.c_[np.arange(20) % 3, RANDOM.normal(size=(20, 5))]
    np.savetxt("a.csv", table, delimiter=",", header="Label,a,b,c,d,e", comments="")
    np.testing.assert_allclose(examples(5, "a.csv"), table[:, 1:])
    with pytest.raises(ValueError, match="one is the label 'Label'"):
        examples(6, "a.csv")


def test_a_name_stays_text(capsys):
    name = "x/a\nKept: \x1b[31m"
    Path(f"{name}.csv").write_text("a,b\n1.5,2\n3,4.5\n1,0.5\n")
    Path(f"{name}.md").write_text("A note")
    examples(2), vt.read_array(f"{name}.csv")
    with pytest.raises(ValueError, match=r"a\\nKept: \\x1b"):
        vt.read_array(f"{name}.csv", "c")
    told = capsys.readouterr().err
    assert told.count(r"a\nKept: \x1b") == 4 and "\x1b" not in told


@pytest.mark.parametrize("levels", [GREY, COLOUR, DEEP, DEEP_COLOUR])
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_written_picture_reads_back(name, levels):
    write_picture(name, levels)
    np.testing.assert_array_equal(vt.read_array(name), levels)


@pytest.mark.parametrize(
    ("x", "deviation", "levels"),
    [
        ([-0.01, 0.4, 1.02], 0.02, [0, 102, 255]),
        ([0, 0.4, 1], 1e-5, [0, 26214, 65535]),
        ([0, 0.5, 1.25], 1e-3, [0, 26214, 65535]),
        ([0, 819, 3276], 20, [0, 13107, 52428]),
        ([-1e-9, 2e-6, 5e-6], 1e-8, [0, 26214, 65535]),
        ([-2, 0, 3], 0.1, [0, 26214, 65535]),
    ],
)
def test_an_estimate_gets_the_depth_and_the_range_that_it_needs(x, deviation, levels):
    x = np.array([x, x], float)
    for name in "a.png", "a.tif":
        write_estimate(name, x, np.full_like(x, deviation**2))
    assert np.array(Image.open("a.png"))[0].tolist() == levels
    np.testing.assert_allclose(Image.open("a.tif"), [levels] * 2 if levels[2] == 255 else x, 1e-6)


def test_a_network_is_saved_and_returned_without_its_picture(monkeypatch, capsys):
    def full_disk(path, *_):
        assert path.with_name("best.pt").exists()
        raise OSError("No space left on device")

    monkeypatch.setattr(report, "_draw", full_disk)
    quick = {"effort": 0.02, "iterations": 3, "enable_progress_bar": False, "out": "runs"}
    net = vamp_training.fit(torch.randn(24, 8), torch.randn(99, 8), channel=vt.AWGN(0.1), **quick)
    y = net.channel.sample(net.operator(torch.randn(8))).detach()
    assert vt.load("runs/version_0/best.pt")(y).equal(net(y))
    assert "examples.png could not be written: No space" in capsys.readouterr().err


def test_what_cannot_fit_in_memory_is_refused():
    net, huge = vt.VAMP(torch.randn(6, 4), vt.Gaussian(), 0.1), (2**22, 2**22)
    with pytest.raises(ValueError, match="samples would take .* GiB.*fewer"):
        net.sample(torch.randn(6), 10**13)
    for build in vt.photo_prior, lambda shape: vt.Blocks(torch.randn(4, 16), shape, (4, 4)):
        with pytest.raises(ValueError, match="would take 65,536 GiB"):
            build(huge)


def test_a_bmp_that_declares_too_much_is_named():
    Image.fromarray(GREY).save("huge.bmp")
    content = bytearray(Path("huge.bmp").read_bytes())
    content[18:26] = struct.pack("<ii", 20_000, 20_000)
    Path("huge.bmp").write_bytes(content)
    with pytest.raises(ValueError, match="huge.bmp is not a readable image"):
        vt.read_array("huge.bmp")

"""Tables are read rightly or raise a question; and the formats that this field keeps data in."""

import gzip
import os
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from file_cases import MATRIX_TEXTS, save_v73
from helpers import VAMP, relative
from sklearn.datasets import dump_svmlight_file

import vamp_torch as vt
from vamp_cli.main import main
from vamp_torch.io.arrays import reading, text
from vamp_torch.io.arrays.options import ReadOptions

pytestmark = pytest.mark.host
A = np.random.default_rng(5).normal(size=(24, 3)).round(3)
X = np.array([1.5, 0, -1])
FRAME = pd.DataFrame(A, columns=["dose", "age", "mass"])
BITS = A @ X > 0
THIN = np.where(abs(A) > 1, A, 0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("VAMP_DEBUG", raising=False)
    np.save("A.npy", A)


@pytest.fixture
def recover(capsys):
    def run(matrix, measurements, flags="", code=0):
        line = f"recover --matrix {matrix} --measurements {measurements} --out x.npy {flags}"
        assert main([*line.split(), "--overwrite", "--iterations=15", "--method=vamp"]) == code
        printed = capsys.readouterr()
        return printed.err if code else printed.out

    return run


def same(spec, wanted, **options):
    np.testing.assert_allclose(vt.read_array(spec, **options), wanted, rtol=1e-7)


def signals(spec, length=24, layout=None, **options):
    return reading.read_rows(spec, length, layout, ReadOptions(**options), "signals")[0]


@pytest.mark.parametrize("name", ["all.csv", "all.csv.gz", "all.xlsx"])
def test_one_table_gives_both_A_and_y(name, recover):
    table = FRAME.assign(target=A @ X)[["dose", "target", "age", "mass"]]
    table.to_excel(name) if "xlsx" in name else table.to_csv(name)
    assert "left target out of A" in recover(name, f"{name}:target", "--channel awgn")
    assert relative(np.load("x.npy").ravel(), X) < 1e-3
    np.save("y.npy", A @ X)
    assert "Column 2 of A equals y" in recover(name, "y.npy", "--channel awgn", code=1)
    recover(name, "y.npy", "--channel awgn --keep-equal-column")
    same(f"{name}:-target", A)
    same(f"{name}:mass,dose", A[:, [2, 0]])
    same(f"{name}:4", A[:, 1])
    with pytest.raises(ValueError, match=f"{name} has no column 'weight'; it has .*dose"):
        vt.read_array(name, "weight")


def test_a_target_of_words_beside_the_features(recover):
    FRAME.assign(kind=np.where(BITS, "malign", "benign"), coded=BITS + 1).to_csv(
        "t.csv", index=False
    )
    assert "equals y" in recover("t.csv", "t.csv:kind", code=1)
    assert "t.csv:-kind" in recover("t.csv", "t.csv:coded", code=1)
    assert "'malign' became +1" in recover("t.csv:-kind,coded", "t.csv:kind")
    assert ((A @ np.load("x.npy").ravel() > 0) == BITS).mean() > 0.9


def test_several_named_columns_in_y():
    pd.DataFrame({"time": np.arange(24), "volts": A[:, 0]}).to_csv("y.csv", index=False)
    np.savetxt("y.txt", np.c_[np.arange(24) / 10, A[:, 0]], header="time volts")
    for name in ("y.csv", "y.txt"):
        with pytest.raises(ValueError, match=f"{name}:volts.*signals=.columns"):
            signals(name)
        np.testing.assert_array_equal(signals(f"{name}:volts"), [A[:, 0]])
        assert len(signals(name, layout="columns", index_column=False)) == 2
    FRAME.set_axis(["y1", "y2", "y3"], axis=1).to_csv("y.csv")
    np.testing.assert_array_equal(signals("y.csv"), A.T)


@pytest.mark.parametrize(
    "names", ["re,im", "I,Q", "y_real,y_imag", "Re(y),Im(y)", "ch1Real,ch1Imag"]
)
def test_real_and_imaginary_columns(names):
    np.savetxt("y.csv", A[:, :2], delimiter=",", header=names, comments="")
    np.testing.assert_array_equal(signals("y.csv"), [A[:, 0] + 1j * A[:, 1]])
    same("y.csv", A[:, :2], complex_columns=False)
    np.savetxt("y.csv", A, delimiter=",", header=f"{names},gain", comments="")
    with pytest.raises(ValueError, match="complex_columns=False"):
        vt.read_array("y.csv")


def test_two_unnamed_columns_beside_a_complex_matrix(recover):
    np.save("C.npy", C := A + 1j * A[::-1])
    np.savetxt("y.csv", np.c_[(C @ X).real, (C @ X).imag], delimiter=",")
    assert "--complex-columns" in recover("C.npy", "y.csv", "--channel awgn", code=1)
    recover("C.npy", "y.csv", "--channel awgn --complex-columns yes")
    assert relative(np.load("x.npy").ravel(), X) < 1e-3


@pytest.mark.parametrize("names", ["1990,1995,2000", "532.5,633.1,780.9", "7,2,5"])
def test_numeric_headings(names):
    np.savetxt("A.csv", A, delimiter=",", header=names, comments="")
    with pytest.raises(ValueError, match="heading=True or heading=False"):
        vt.read_array("A.csv")
    same("A.csv", A, heading=True)
    assert len(vt.read_array("A.csv", heading=False)) == 25


def test_the_first_column():
    FRAME.set_index(np.arange(24) * 7 + 900).to_csv("A.csv", index_label="patient_id")
    with pytest.raises(ValueError, match="index_column"):
        vt.read_array("A.csv")
    same("A.csv", A, index_column=True)
    FRAME.to_csv("A.csv", index=False)
    same("A.csv", A[:, 1:], index_column=True)
    FRAME.to_csv("A.csv", index_label="week")
    same("A.csv", np.c_[np.arange(24), A])


def test_strings_of_bits():
    Path("b.txt").write_text("0110\n1000\n1111\n")
    same("b.txt", [[0, 1, 1, 0], [1, 0, 0, 0], [1, 1, 1, 1]])
    Path("b.txt").write_text("".join(map(str, BITS.astype(int))))
    np.testing.assert_array_equal(signals("b.txt"), [BITS])
    Path("b.txt").write_text("10\n11\n")
    with pytest.raises(ValueError, match="bit_strings"):
        vt.read_array("b.txt")
    same("b.txt", [10, 11], bit_strings=False)
    same("b.txt", [[1, 0], [1, 1]], bit_strings=True)


@pytest.mark.parametrize("gap", ["", '""', "NA", "?"])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_a_missing_value_keeps_its_row(gap, place):
    cells = ["1.5", "-1", "2", "0.5", "3"]
    cells[place] = gap
    Path("y.csv").write_text("y\n" + "\n".join(cells) + "\n")
    assert np.isnan(signals("y.csv", 5, allow_nan=True)[0]).nonzero()[0].tolist() == [place]
    with pytest.raises(ValueError, match=f"line {place + 2}.*nan_is_missing"):
        signals("y.csv", 5)


def test_a_stray_delimiter_moves_no_value():
    Path("t.csv").write_text("a,b,c\n1,2,3\n4,5,5,6\n7,8,9\n")
    with pytest.raises(ValueError, match="line 3"):
        vt.read_array("t.csv:c")


def test_struct_fields_in_both_versions(capsys):
    problem = {"A": A, "name": "trial", "inner": {"S": scipy.sparse.csc_array(THIN)}}
    scipy.io.savemat("old.mat", {"prob": problem}, do_compression=True)
    save_v73("new.mat", **{"prob/A": A, "prob/inner/S": problem["inner"]["S"], "#refs#/a": A})
    for name in ("old.mat", "new.mat"):
        same(f"{name}:prob.A", A)
        same(f"{name}:prob.inner.S", THIN)
        assert f"{name}: took the variable prob.A" in capsys.readouterr().err
        with pytest.raises(ValueError, match=r"holds prob.A, prob.inner.S: pick one"):
            vt.read_array(name)


def test_a_workspace_with_an_object_and_a_large_sparse_logical():
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    scipy.io.savemat("w.mat", {"A": A})
    whole = Path("w.mat").read_bytes()
    names = b"".join(element(1, word) for word in (b"title", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + whole[128:])
    Path("w.mat").write_bytes(whole[:128] + opaque + whole[128:])
    same("w.mat", A)
    scipy.io.savemat("s.mat", {"S": scipy.sparse.eye_array(10**5, dtype=bool, format="csc")})
    assert vt.read_array("s.mat").values().sum() == 10**5


OCTAVE = """# Created by Octave 9.2.0
# name: note
# type: string
# elements: 1
# length: 2
hi

# name: list
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: scalar
7

# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: C
# type: complex matrix
# rows: 2
# columns: 2
 (1,2) (0,-1)
 (3,0) (4,0.5)

# name: K
# type: int32 matrix
# ndims: 2
 2 3
 1
 2
 3
 4
 5
 6

# name: S
# type: sparse matrix
# nnz: 2
# rows: 3
# columns: 2
3 1 -2.5
1 2 4
"""


@pytest.mark.parametrize("name", ["o.mat", "o.txt"])
def test_octave_text(name):
    Path(name).write_text(OCTAVE)
    same(f"{name}:s.C", [[1 + 2j, -1j], [3, 4 + 0.5j]])
    same(f"{name}:s.K", [[1, 3, 5], [2, 4, 6]])
    same(f"{name}:S", [[0, 4], [0, 0], [-2.5, 0]])
    Path(name).write_text(OCTAVE[:-6])
    with pytest.raises(ValueError, match="truncated"):
        vt.read_array(name, "S")


def test_other_formats(recover):
    np.savetxt("ascii.mat", THIN, "%16.7e")
    scipy.io.mmwrite("m.mtx", scipy.sparse.coo_array(THIN))
    Path("m.txt").write_bytes(Path("m.mtx").read_bytes())
    with h5py.File("d.h5", "w") as file:
        file["run/A"], file["title"] = THIN, "text"
    dump_svmlight_file(THIN, 2 * BITS - 1, "s.txt", zero_based=False)
    np.save("t.npy", THIN)
    for name in ("m.mtx", "t.npy", "s.txt"):
        Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
        same(f"{name}.gz", THIN)
    for spec in ("ascii.mat", "m.mtx", "m.txt", "d.h5", "d.h5:/run/A", "s.txt"):
        same(spec, THIN)
    same("s.txt:y", 2 * BITS - 1)
    assert "took the variable y" in recover("s.txt", "s.txt")
    for name in ("m.mtx", "d.h5", "t.npy.gz"):
        Path(name).write_bytes(Path(name).read_bytes()[:-60])
        with pytest.raises(ValueError, match="truncated"):
            vt.read_array(name)
    Path("big.csv.gz").write_bytes(gzip.compress(b"0,0\n" * 10**6))
    with pytest.raises(ValueError, match="big.csv.gz declares.*max_gib"):
        vt.read_array("big.csv.gz", max_gib=1e-3)


def test_sheets():
    with pd.ExcelWriter("b.xlsx") as book:
        FRAME.to_excel(book, sheet_name="design", index=False, startrow=2, startcol=1)
        pd.DataFrame({"y": A @ X}).to_excel(book, sheet_name="results")
    same("b.xlsx:design", A)
    same("b.xlsx:results:y", A @ X)
    with pytest.raises(ValueError, match="design, results: pick one"):
        vt.read_array("b.xlsx")


@pytest.mark.parametrize("order", ["big", "little"])
def test_packed_bits(order):
    bits = A.T[:2, :21] > 0
    np.save("y.npy", packed := np.packbits(bits, 1, order))
    packed.tofile("y.bin")
    for name in ("y.npy", "y.bin"):
        np.testing.assert_array_equal(signals(name, 21, packed_bits=order), bits)
        with pytest.raises(ValueError, match="packed_bits="):
            signals(name, 21)


@pytest.mark.parametrize(("high", "low"), [(2, 1), ("yes", "no"), ("high", "low"), (5.0, -5.0)])
def test_any_two_values_are_bits(high, low, recover):
    np.save("y.npy", BITS)
    recover("A.npy", "y.npy")
    wanted = np.load("x.npy")
    for header in (["class"], False):
        pd.Series(np.where(BITS, high, low)).to_csv("y.csv", index=False, header=header)
        assert f"{high!r} became +1".replace(".0", "") in recover("A.npy", "y.csv")
        assert relative(np.load("x.npy").ravel(), wanted) < 1e-9


def test_unit_qpsk_is_bits():
    np.save("y.npy", y := np.exp(1j * np.pi * (0.25 + 0.5 * np.arange(8))))
    same("y.npy", y * 2**0.5, labels=True)


@pytest.mark.parametrize(
    ("y", "flags", "parts"),
    [
        (
            np.where(np.arange(24) == 6, 0, 2 * BITS - 1),
            "",
            ["0 at measurement 7", "--nan-is-missing"],
        ),
        (np.arange(24) % 4, "", ["values 0, 1, 2, 3", "2 at measurement 3", "--channel poisson"]),
        (A.T[:2] / 2, "--channel poisson", ["of signal 1", "--channel awgn"]),
        (np.arange(24) % 4, "--channel quantized --thresholds 0,1", ["3 at measurement 4"]),
        (BITS, "--flip-prob 0.7", ["--flip-prob must be"]),
        (BITS, "--mode map --flip-prob 0.1", ["--mode map needs --flip-prob 0"]),
        (BITS, "--mode map --noise-var 0", ["--mode map needs a --noise-var above 0"]),
        (BITS, "--prior laplace --channel logistic --prior-scale=-1", ["--prior-scale must be"]),
    ],
)
def test_refusals_name_values_places_and_flags(y, flags, parts, recover):
    np.save("y.npy", y)
    message = recover("A.npy", "y.npy", flags, code=1)
    assert all(part in message for part in parts), message
    assert not any(code in message for code in ("mask=", "torch.", "()", "mode="))


@pytest.mark.parametrize("name", MATRIX_TEXTS)
def test_a_long_file_reads_as_a_short_one(name, monkeypatch):
    source = MATRIX_TEXTS[name]
    if isinstance(source, str):
        lines = source.splitlines(True)
        source = (source.rstrip("\n") + "\n" + "".join(lines[-2:]).rstrip("\n") + "\n").encode()
        source += b"".join(source.splitlines(True)[-4:]) * 60
    Path("t.csv").write_bytes(source)
    options = {"index_column": True} if name == "named index" else {}
    wanted = vt.read_array("t.csv", **options)
    monkeypatch.setattr(text, "_HEAD_BYTES", 512)
    same("t.csv", wanted, **options)


def test_a_large_table_takes_little_memory_and_its_faults_are_placed():
    big = np.random.default_rng(0).normal(size=(6000, 50))
    np.savetxt(
        "big.csv", big, delimiter=",", header=",".join(f"c{k}" for k in range(50)), comments=""
    )
    Path("small.csv").write_text("a,b\n1.5,2\n")
    vt.read_array("small.csv")  # Its imports must not count.
    tracemalloc.start()
    read = vt.read_array("big.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (read.numpy() == big).all() and peak < 2 * big.nbytes
    with open("big.csv", "a") as file:
        file.write("1,oops" + ",1" * 48)
    with pytest.raises(ValueError, match="line 6002, column 2"):
        vt.read_array("big.csv")


def test_running_out_of_memory(monkeypatch, recover):
    def exhausted(*arguments, **options):
        raise MemoryError

    np.save("y.npy", BITS)
    monkeypatch.setattr(vt.Solver, "__call__", exhausted)
    assert "Out of memory for A.npy, y.npy. Lower --chunk-size" in recover("A.npy", "y.npy", code=1)
    monkeypatch.setattr(np, "load", exhausted)
    assert "not enough memory to read A.npy" in recover("A.npy", "y.npy", code=1)


def test_a_narrow_console():
    Path("y.csv").write_text("\n".join(np.where(BITS, "β", "α")), encoding="utf-8")
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    for line, expected in (
        ("fit --help", b"usage: vamp fit"),
        ("recover --matrix A.npy --measurements y.csv --out x.npy", b"'\\u03b2' became +1"),
    ):
        command = [sys.executable, VAMP, *line.split()]
        assert expected in subprocess.check_output(command, env=environment)


def test_names_above_a_row_of_units():
    Path("t.csv").write_text("Trial 3,,\nTime,Volts,Amps\ns,V,A\n0.1,2.5,1\n0.2,3.5,4\n")
    same("t.csv:volts", [2.5, 3.5])


def test_an_error_leaves_a_users_text_as_it_is(tmp_path):
    (tmp_path / "--heading no.csv").write_text("1,5\n2,25\n7,5")
    with pytest.raises(ValueError, match='--heading no.csv.*pass decimal="comma" or'):
        vt.read_array(tmp_path / "--heading no.csv")


@pytest.mark.parametrize("rows", [100, 8000])
def test_an_index_is_left_out_of_a_table_of_any_length(rows, tmp_path):
    values = np.random.default_rng(0).normal(size=(rows, 3))
    lines = "".join(f"{i},{a},{b},{c}\n" for i, (a, b, c) in enumerate(values))
    (tmp_path / "t.csv").write_text(",a,b,target\n" + lines)
    assert np.array_equal(vt.read_array(f"{tmp_path}/t.csv:-target"), values[:, :2])

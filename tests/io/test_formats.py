"""Files as people save them give the same array as clean ones."""

import io
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
from file_cases import BITS, CSV, MATRIX_TEXTS, A, save_v73, saved_by_numpy
from hypothesis import given, strategies
from hypothesis.extra import numpy as arrays

from vamp_torch.io.arrays.options import ReadOptions
from vamp_torch.io.arrays.reading import SUFFIXES, read_array, read_rows
from vamp_torch.io.arrays.writing import write_array

pytestmark = pytest.mark.host


def read(spec, **options):
    return read_array(str(spec), ReadOptions(**options))


def text_file(folder, text):
    path = folder / "data.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


@pytest.mark.parametrize("name", MATRIX_TEXTS)
def test_matrices_in_text(name, tmp_path):
    np.testing.assert_array_equal(read(text_file(tmp_path, MATRIX_TEXTS[name])), A)


@pytest.mark.parametrize(
    "text",
    [
        "1\n0\n0\n1\n1",
        "1,0,0,1,1",
        "TRUE\nFALSE\nfalse\nTrue\ntrue",
        "y\n1\n0\n0\n1\n1",
        "1;0;0;1;1;",
        "1,1\n2,0\n3,0\n4,1\n5,1",
        "1,00\n0,00\n0,00\n1,00\n1,00",
        pd.Series(BITS).to_csv(),
        pd.Series(BITS).to_csv(index=False),
        pd.Series(BITS > 0, name="y").to_csv(),
        pd.DataFrame([BITS]).to_csv(),
        pd.DataFrame([BITS]).to_csv(index=False),
    ],
)
def test_one_signal_in_text(text, tmp_path):
    rows, _ = read_rows(str(text_file(tmp_path, text)), 5, None, ReadOptions(), "signals")
    np.testing.assert_array_equal(rows, [BITS])


@pytest.mark.parametrize(
    "text",
    [
        "1.5-2i,3\n0+1i,-0.01+0.5i",
        "1.5 - 2.0i   3.0 + 0.0i\n0 + 1i   -1e-2 + 5e-1i",
        "1,5-2i;3\n1i;-0,01+0,5i",
        "(1.5+-2j),(3+0j)\n1j,(-0.01+0.5j)",
        saved_by_numpy([[1.5 - 2j, 3], [1j, -0.01 + 0.5j]]),
    ],
)
def test_complex_numbers_in_text(text, tmp_path):
    np.testing.assert_array_equal(
        read(text_file(tmp_path, text)), [[1.5 - 2j, 3], [1j, -0.01 + 0.5j]]
    )


@pytest.mark.parametrize(
    "save", [lambda path, **v: scipy.io.savemat(path, v, do_compression=True), save_v73]
)
@pytest.mark.parametrize(
    "value", [A, A > 0, (4 * A).astype("i2"), A + 1j * A[::-1], scipy.sparse.csc_array(A)]
)
def test_matlab_files(save, value, tmp_path):
    expected, path = (
        value.toarray() if scipy.sparse.issparse(value) else value,
        tmp_path / "data.mat",
    )
    save(path, A=value)
    np.testing.assert_array_equal(read(path), expected)
    save(path, other=np.ones((2, 2)), A=value)
    np.testing.assert_array_equal(read(f"{path}:A"), expected)
    with pytest.raises(ValueError, match="pick one, as in .*data.mat:"):
        read(path)
    with pytest.raises(ValueError, match="no numeric array named 'B'"):
        read(f"{path}:B")


def test_numpy_and_torch_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(A.astype(">f8")))
    np.savez_compressed(tmp_path / "a.npz", A=A, y=BITS)
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csr_array(A))
    torch.save({"A": torch.nn.Parameter(torch.tensor(A)), "note": "text"}, tmp_path / "a.pt")
    torch.save(torch.tensor(A).to_sparse(), tmp_path / "sparse.pt")
    for name in ("a.npy", "a.npz:A", "sparse.npz", "a.pt", "sparse.pt"):
        np.testing.assert_array_equal(read(tmp_path / name), A)


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(
    arrays.arrays(np.float64, (2, 3), elements=strategies.floats(-1e300, 1e300)),
    strategies.booleans(),
)
def test_what_is_written_reads_back(tmp_path_factory, suffix, array, is_complex):
    path, array = (
        tmp_path_factory.mktemp("out") / f"x{suffix}",
        array * (1 - 1j if is_complex else 1),
    )
    write_array(str(path), array, "x")
    np.testing.assert_array_equal(read(path, index_column=False), array)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,,6\n7,8,9", "line 2, column 2: the cell is empty"),
        ("1,2,3\n4,5\n7,8,9", "line 2, column 3"),
        ("1.5,oops,3\n4,5,6\n7,8,9", "line 1, column 2: 'oops'"),
        ("oops,2.5,3\n4,5,6\n7,8,9", "line 1, column 1: 'oops'"),
        ("#DIV/0!,2.5\n1,3\n2,4.5", "line 1, column 1: '#DIV/0!'"),
        ("#DIV/0!\n1.5\n2.5", "line 1, column 1"),
        ("1.5,(2.5)\n3.5,1", "column 2: '\\(2.5"),
        ("a,b,c\n1.5,2,\n3.5,4,", "line 2, column 3"),
        ("1,2.5\nNaN,3", "NaN at row 2, column 1"),
        ("1,5\n2,25\n7,5", "decimal="),
        ("1,5.5\n2,7.5\n3,9.5\n4,1.5", "index_column="),
        ("a,b\n", "no numbers"),
        (b"\x93NUMPY\x01\x00v" + b"x" * 99, "not text"),
    ],
)
def test_bad_or_ambiguous_text_is_refused(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(text_file(tmp_path, text))


def test_flags_settle_what_is_ambiguous(tmp_path):
    path = text_file(tmp_path, "1,5\n2,25\n7,5")
    assert read(path, decimal="comma").tolist() == [[1.5], [2.25], [7.5]]
    assert read(path, decimal="point").tolist() == [[1, 5], [2, 25], [7, 5]]
    path = text_file(tmp_path, "1,5.5\n2,7.5\n3,9.5\n4,1.5")
    assert (read(path, index_column=True).shape, read(path, index_column=False).shape) == (
        (4, 1),
        (4, 2),
    )


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".pt", ".mat", "_v73.mat"])
def test_truncated_and_wrong_kind_files(suffix, tmp_path):
    path, array = tmp_path / f"a{suffix}", np.arange(2000.0).reshape(50, 40)
    save_v73(path, x=array) if "v73" in suffix else write_array(str(path), array, "x")
    whole = path.read_bytes()
    for damaged in (whole[:5], whole[:100], whole[: len(whole) // 2], CSV.encode() * 5):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated"):
            read(path)


def test_declared_sizes_are_refused_before_memory_is_taken(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("A", (10**6, 10**6), "f8", chunks=(8, 8))
    torch.save(torch.zeros(()).expand(10**6, 10**6), tmp_path / "a.pt")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="past the limit of 8 GiB"):
            read(path)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    np.savez(tmp_path / "a.npz", A=np.array([{}], object))
    torch.save(io.BytesIO(), tmp_path / "a.pt")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="could run code"):
            read(path)


def test_a_compressed_matlab_variable_counts_at_its_own_size(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"A": np.zeros((999, 999))}}, do_compression=True)
    with pytest.raises(ValueError, match="past the limit"):
        read(tmp_path / "a.mat", most_bytes=10**6)
    diagonal = scipy.sparse.eye_array(10**6, dtype=bool, format="csc")
    scipy.io.savemat(tmp_path / "b.mat", {"S": diagonal})
    assert read(tmp_path / "b.mat").nnz == 10**6

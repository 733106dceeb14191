"""Files that could be misread in silence are read rightly, or raise a question."""

import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch

import vamp_torch as vt
from vamp_cli.main import main
from vamp_torch.io.arrays import text

pytestmark = pytest.mark.host


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(contents, name="", file="t.csv", **options):
    Path(file).write_text(contents, newline="")
    return vt.read_array(file, name or None, **options).tolist()


@pytest.mark.parametrize(
    ("contents", "expected"),
    [
        ("0,25;3.105\n1,5;2.480,5\n", [[0.25, 3105], [1.5, 2480.5]]),
        ("1,5;1.234.567\n2;3.105\n", [[1.5, 1234567], [2, 3105]]),
        ('"1,234,567",5\n"1,234",7\n', [[1234567, 5], [1234, 7]]),
        ('"1,234.5",5\n"1,234",0.125\n', [[1234.5, 5], [1234, 0.125]]),
        ("1,234;5,678\n2,125;9,500\n", [[1.234, 5.678], [2.125, 9.5]]),
        ("1.234;5.678\n2.125;9.500\n", [[1.234, 5.678], [2.125, 9.5]]),
        ('"0,234",5\n"1,234",7\n', [[0.234, 5], [1.234, 7]]),
    ],
)
def test_marks_that_the_table_settles(contents, expected):
    assert read(contents) == expected


@pytest.mark.parametrize(
    ("contents", "with_point", "with_comma"),
    [
        ('a,b\n"1,234",5\n980,9\n', 1234, 1.234),
        ("a\tb\n1,234\t5\n12,500\t9\n", 1234, 1.234),
        ("a;b\n1,234;5\n980;9\n", 1234, 1.234),
        ("a;b\n3.105;5\n980;9\n", 3.105, 3105),
    ],
)
def test_marks_that_only_the_user_can_settle(contents, with_point, with_comma):
    with pytest.raises(ValueError, match='decimal="point" or decimal="comma"'):
        read(contents)
    assert read(contents, decimal="point")[0][0] == with_point
    assert read(contents, decimal="comma")[0][0] == with_comma


def test_both_marks_may_stand_before_decimals():
    assert read("0,5;3.105\n1,5;0.25\n", decimal="comma") == [[0.5, 3.105], [1.5, 0.25]]


SITES = "site,dose,crop\nnorth,1.5,21\nsouth,4,27\neast,2.5,24\n"


@pytest.mark.parametrize("label", ["Total", "SUM", "Grand total", "Summe:"])
def test_a_labelled_total_is_left_out(label):
    assert read(f"{SITES}{label},8,72\n", "crop") == [21, 27, 24]
    assert read(f"{SITES}{label},8,72\n", "-crop") == [1.5, 4, 2.5]


@pytest.mark.parametrize(
    "last", ["Mean,2.67,24", "Total,8,75", ",8,72", "all sites,8,72", "Total,8,72\nMean,2.67,24"]
)
def test_other_summaries_are_asked_about(last):
    with pytest.raises(ValueError, match="line 5 may sum up.*totals=True"):
        read(f"{SITES}{last}\n", "crop")
    assert read(f"{SITES}{last}\n", "crop", totals=True) == [21, 27, 24]
    assert len(read(f"{SITES}{last}\n", "crop", totals=False)) > 3


def test_sums_by_chance_or_design_are_data():
    assert len(read("a,b\n1,0\n0,1\n1,1\n")) == 3
    assert len(read("y\n1\n2\n3\n")) == 3
    assert len(read("0.5,2\n1.5,3\n2,5\n")) == 3
    assert len(read("grade,y\naverage,3.5\ngood,4\naverage,2\n", "y")) == 3


def test_the_command_asks_about_totals_by_its_flag(capsys):
    Path("t.csv").write_text(f"{SITES}Mean,2.67,24\n")
    line = "recover --matrix t.csv --measurements t.csv:crop --out x.npy --channel awgn"
    assert main(line.split()) == 1
    assert "--totals yes or --totals no" in capsys.readouterr().err


def _with_total(frame):
    labelled = frame.set_axis([f"site{row}" for row in frame.index])
    labelled.loc["Total"] = labelled.sum()
    return labelled.to_csv()


WRITERS = {
    "pandas index": lambda frame: frame.to_csv(),
    "labelled total": _with_total,
    "decimal commas": lambda frame: frame.to_csv(sep=";", decimal=","),
    "heading with a break": lambda frame: frame.rename(columns={"a": "dose\n(mg)"}).to_csv(),
    "titled": lambda frame: "Run of 2024\n\n" + frame.to_csv(index=False, lineterminator="\r\n"),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("rows", [10, 400])
def test_no_result_depends_on_the_length_of_a_file(writer, rows, monkeypatch):
    monkeypatch.setattr(text, "_HEAD_BYTES", 2**11)
    values = np.random.default_rng(0).normal(size=(rows, 3))
    contents = WRITERS[writer](pd.DataFrame(values, columns=["a", "b", "target"]))
    np.testing.assert_allclose(read(contents, "-target"), values[:, :2])
    np.testing.assert_allclose(read(contents, "target"), values[:, 2])
    np.testing.assert_allclose(read(contents), values)


def test_a_long_table_is_asked_about_as_a_short_one_is(monkeypatch):
    monkeypatch.setattr(text, "_HEAD_BYTES", 2**11)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 2)), columns=["a", "b"])
    frame.loc[400] = frame.sum()
    with pytest.raises(ValueError, match="line 402 may sum up"):
        read(frame.to_csv(index=False))
    with pytest.raises(ValueError, match="decimal="):
        read("a;b\n" + "3.105;1\n" * 600 + "980;1\n")


def test_lines_keep_their_numbers_below_a_break_in_a_heading():
    with pytest.raises(ValueError, match="line 4, column 2"):
        read('"dose\r\n(mg)",b\r\n1,2\r\n3,x\r\n5,6\r\n')


@pytest.mark.parametrize(
    ("above", "name"),
    [
        ("Trial of May\ncured\n", ""),
        ("Trial\n\ncured\n", "cured"),
        ("Trial, May 2024\ncured\n", ""),
    ],
)
def test_a_title_above_words(above, name):
    assert read(above + "yes\nno\nno\nyes\n", name, labels=True) == [1, -1, -1, 1]


def test_a_title_above_names_and_words():
    contents = "Trial of May\nname,cured\nAda,yes\nBo,no\nCy,no\nDi,yes\n"
    assert read(contents, "cured", labels=True) == [1, -1, -1, 1]
    assert read(contents, "2", labels=True) == [1, -1, -1, 1]


def test_a_third_word_is_no_title():
    with pytest.raises(ValueError, match="two classes"):
        read("cured\nmaybe\nyes\nno\nno\nyes\n", labels=True)


def market(body):
    return read("%%MatrixMarket matrix " + body, file="A.mtx")


def test_matrix_market_with_fortran_exponents():
    assert market("array real general\n% D-day\n2 1\n1.5D+03\n2.5d-01\n") == [1500, 0.25]
    assert market("coordinate complex general\n1 2 1\n1 2 1D1 2D-1\n") == [0, 10 + 0.2j]


@pytest.mark.parametrize(
    "body",
    [
        "array real symmetric\n3 3\n1\n2\n3\n",
        "array real skew-symmetric\n3 3\n1\n",
        "array complex hermitian\n2 2\n1 0\n",
        "array real general\n2 1\n1,5\n2,5\n",
        "array integer general\n2 1\n1.5\n2\n",
        "coordinate real general\n2 2 1\n1 1 1.5 2.5\n",
        "coordinate real symmetric\n2 2 2\n1 2 3\n2 1 3\n",
    ],
)
def test_matrix_market_that_is_not_whole(body):
    with pytest.raises(ValueError, match="damaged Matrix Market"):
        market(body)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market_triangles(sign, form):
    square = np.random.default_rng(0).normal(size=(4, 4))
    scipy.io.mmwrite("A.mtx", form(square + sign * square.T))
    assert "symmetric" in Path("A.mtx").read_text()
    np.testing.assert_allclose(vt.read_array("A.mtx"), square + sign * square.T)


def workbook(stored):
    book = openpyxl.Workbook()
    for row in [["a", "b", "twice"], [3.105, 2, "=2*B2"], [4.5, 2, "=2*B3"]]:
        book.active.append(row)
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as source, zipfile.ZipFile("t.xlsx", "w") as target:
        for name in source.namelist():
            filled = f"</f><v>{stored}</v>".encode()
            xml = source.read(name).replace(b"</f><v></v>", filled)
            target.writestr(name, xml.replace(b"</f><v />", filled).replace(b"</f><v/>", filled))


@pytest.mark.parametrize("stored", ["", "0"])
def test_formulas_that_were_never_calculated(stored):
    workbook(stored)
    with pytest.raises(ValueError, match="line 2, column 3 is a formula with no stored value"):
        vt.read_array("t.xlsx")
    assert vt.read_array("t.xlsx:a", decimal="comma").tolist() == [3.105, 4.5]


def test_formulas_with_their_values():
    workbook("4")
    assert vt.read_array("t.xlsx:twice").tolist() == [4, 4]


def test_a_missing_hdf5_filter_is_named():
    with h5py.File("A.h5", "w") as file:
        options = {"chunks": (2, 2), "compression": 32001, "allow_unknown_filter": True}
        file.create_dataset("A", (2, 2), "f8", **options).id.write_direct_chunk((0, 0), b"0" * 20)
    with pytest.raises(ValueError, match="filter 32001.*not installed"):
        vt.read_array("A.h5")


def test_a_torch_file_from_before_archives():
    torch.save({"A": torch.eye(2)}, "A.pt", _use_new_zipfile_serialization=False)
    assert vt.read_array("A.pt").tolist() == [[1, 0], [0, 1]]
    torch.save(Path("code"), "B.pt", _use_new_zipfile_serialization=False)
    with pytest.raises(ValueError, match="could run code"):
        vt.read_array("B.pt")


@pytest.mark.parametrize("gap", ['""', "", " "])
@pytest.mark.parametrize("before", [1, 80_000])
def test_an_empty_cell_in_a_single_column_is_not_dropped(gap, before, tmp_path):
    (path := tmp_path / "y.csv").write_text("y\n" + "1.5\n" * before + f"{gap}\n2.5\n3.5\n\n")
    with pytest.raises(ValueError, match=f"line {before + 2}"):
        vt.read_array(path)


@pytest.mark.parametrize(
    "value", ["<0.5", "1.2.3", "12%", "ND", "≥ 7", "about 0.3", "\uff10\uff0e\uff13"]
)
@pytest.mark.parametrize("heading", ["level\n", ""])
def test_a_bad_first_value_is_no_heading(value, heading, tmp_path):
    (path := tmp_path / "y.csv").write_text(f"{heading}{value}\n1.5\n2.5\n3.5\n", encoding="utf-8")
    with pytest.raises(ValueError, match=f"line {1 + bool(heading)}"):
        vt.read_array(path)

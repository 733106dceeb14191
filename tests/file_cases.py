"""One small matrix, in the ways that people save it."""

import io

import h5py
import numpy as np
import pandas as pd
import scipy.sparse

A = np.array([[0.5, -1.25, 3e-7], [0, 2.75, -0.125], [1.5, 0, 1], [-0.25, 1, 0], [2.5, -1, 0.75]])
BITS = np.array([1, 0, 0, 1, 1])
LINES = [",".join(map(repr, row)) for row in A.tolist()]
CSV = "\n".join(LINES) + "\n"
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def saved_by_numpy(array, **options):
    np.savetxt(buffer := io.BytesIO(), array, **options)
    return buffer.getvalue()


def save_v73(path, **variables):
    """MATLAB's layout: HDF5 behind a 512-byte header, with every array transposed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                node = file.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                node.update(
                    data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8")
                )
            elif value.dtype.kind == "c":
                parts = np.ascontiguousarray(value.T).view([("real", "f8"), ("imag", "f8")])
                node = file.create_dataset(name, data=parts)
            else:
                node = file.create_dataset(
                    name, data=value.T.astype("u1" if value.dtype == bool else value.dtype)
                )
            kind = {"bool": "logical", "int16": "int16", "uint16": "char"}.get(
                value.dtype.name, "double"
            )
            node.attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


MATRIX_TEXTS = {
    "plain": CSV,
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "quoted decimal commas": "\n".join(
        '"' + line.replace(";", '","') + '"' for line in EUROPEAN.split()
    ),
    "aligned": "\n".join("  " + line.replace(",", "    ") for line in LINES),
    "comma and space": CSV.replace(",", ", "),
    "byte-order mark": "\ufeff" + CSV,
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CSV.encode("utf-16-be"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "heading in a code page": ("Größe;b;c\n" + EUROPEAN).encode("cp1252"),
    "title": "Measurements, March 2024\n\na,b,c\n" + CSV,
    "title over spaces": "Run 7 of the matrix\n" + CSV.replace(",", " "),
    "empty rows": "\n" + CSV.replace("\n", "\n,,\n\n"),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "excel hint": "sep=;\n" + EUROPEAN,
    "typographic minus": CSV.replace("-", "\u2212"),
    "numpy": saved_by_numpy(A, header="a b c"),
    "pandas": pd.DataFrame(A).to_csv(),
    "pandas with no index": pd.DataFrame(A).to_csv(index=False),
    "named index": pd.DataFrame(A, columns=list("abc")).to_csv(index_label="index"),
    "r": '"V1" "V2" "V3"\n'
    + "\n".join(f'"{i}" {line.replace(",", " ")}' for i, line in enumerate(LINES, 1)),
    "labels": "\n".join(f"row{i},{line}" for i, line in enumerate(LINES)),
}

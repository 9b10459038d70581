import gzip
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn import datasets

from bcgc_mpi import InputError
from bcgc_mpi.cli.training.datasets import load_data
from bcgc_mpi.cli.training.settings import Settings

ROWS = [
    [
        f"{number * 0.37 % 3:.2f}",
        ["Köln", "Nice", "Bern"][number % 3],
        ["no", "yes"][number % 4 == 0],
    ]
    for number in range(40)
]
HEADER = ["size", "city", "Sold"]


def text_of(rows, separator=",", ending="\n"):
    return "".join(separator.join(row) + ending for row in rows)


def load(content, name="table.csv", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return load_data(Settings(data=name, **{"target": "Sold"} | options))


COMMAS = [[cell.replace(".", ",") for cell in row] for row in [HEADER, *ROWS]]
CLEAN = text_of([HEADER, *ROWS])
VARIANTS = {
    "BOM": CLEAN.encode("utf-8-sig"),
    "tabs": text_of([HEADER, *ROWS], "\t", "\r\n"),
    "decimal commas": text_of(COMMAS, ";"),
    "title": "Sold\nExported today, by hand\n\n" + CLEAN,
    "padded title": "Sales;;\n;;\n" + text_of(COMMAS, ";"),
    "empty rows": text_of([HEADER, *ROWS], ending="\n,,\n\n"),
    "stray spaces": text_of([HEADER, *ROWS], " , ", " \n"),
    "letter case": CLEAN.upper(),
    "no last line break": CLEAN.rstrip(),
    "an index column": text_of(
        [[str(n - 1) * bool(n), *row] for n, row in enumerate([HEADER, *ROWS])]
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_spreadsheets_variant_gives_the_same_data(name):
    assert load(VARIANTS[name]).digest == load(CLEAN).digest


@pytest.mark.parametrize(
    ("encoding", "classes"),
    [
        ("cp1251", ["да", "нет"]),
        ("cp1250", ["może", "źle"]),
        ("cp1252", ["não", "sí"]),
        ("utf-16", ["да", "нет"]),
        ("utf-16-le", ["no", "yes"]),
    ],
)
def test_a_table_that_is_not_utf_8_is_refused_until_its_encoding_is_named(encoding, classes):
    rows = [[*row[:-1], classes[row[-1] == "yes"]] for row in ROWS]
    text = text_of([HEADER, *rows]).replace("ö", "o")
    with pytest.raises(InputError, match="--encoding"):
        load(text.encode(encoding))
    data = load(text.encode(encoding), encoding=encoding)
    assert (data.preprocessing["classes"], data.digest) == (classes, load(text).digest)


def test_a_table_is_scaled_encoded_and_stratified():
    data = load(CLEAN)
    inputs, labels = data.train.tensors
    assert data.preprocessing["classes"] == ["no", "yes"]
    assert (labels.tolist().count(1), data.test.tensors[1].tolist().count(1)) == (8, 2)
    assert (inputs[:, 0].mean(), inputs[:, 0].std(correction=0)) == pytest.approx((0, 1), abs=1e-6)
    assert inputs[:, 1:].sum(dim=1).tolist() == [1] * 32
    assert load(CLEAN, seed=1).test.tensors[0].tolist() != data.test.tensors[0].tolist()


def test_missing_cells_are_counted(caplog):
    caplog.set_level("INFO", "bcgc_mpi")
    data = load(CLEAN + "NA,Nice,no\n,,yes\n1.0,Bern,\n")
    assert len(data.train) + len(data.test) == 42
    assert data.train.tensors[0].isfinite().all()
    for words in ("size (2 missing)", "city (4, 1 missing)", "1 × a row with no target"):
        assert words in caplog.text


@pytest.mark.parametrize("value", ["{}", "A-{}", "2026-01-{:02}"])
def test_an_id_or_date_column_is_named_and_left_out(value, caplog):
    caplog.set_level("INFO", "bcgc_mpi")
    rows = [
        ["customer_id", *HEADER],
        *([value.format(7 * n + 1), *row] for n, row in enumerate(ROWS)),
    ]
    assert load(text_of(rows)).digest == load(CLEAN).digest
    assert "left out:   customer_id" in caplog.text


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (CLEAN, {"target": "price"}, "Its columns are: size, city, Sold"),
        (CLEAN, {"target": None}, "--target NAME"),
        (CLEAN + "1.0,Nice\n", {}, "line 42 has 2 cells"),
        (CLEAN + "1.0,Ni,ce,no\n", {}, "line 42 has 4 cells"),
        (CLEAN + "1.0,Nice,ye", {}, "cut short"),
        (CLEAN + '1.0,"Nice', {}, "never closed"),
        (CLEAN + "1.O,Nice,no\n", {}, "line 42, size: '1.O' is not a number"),
        (CLEAN + "inf,Nice,no\n", {}, "not finite"),
        (CLEAN.replace("size", "city"), {}, "2 columns named"),
        (text_of([HEADER]), {}, "no rows"),
        (CLEAN.encode() + b"1.0,K\xf6ln,no\n", {}, "is not UTF-8.*--encoding"),
        (b"PK\x03\x04", {}, "workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_bad_table_is_named(content, options, words):
    with pytest.raises(InputError, match=words):
        load(content, **options)


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


@pytest.fixture
def digits():
    found = datasets.load_digits()
    return found.images.astype(np.uint8), found.target.astype(np.uint8)


def test_npz_and_idx_hold_the_same_digits(digits):
    np.savez("digits.npz", X=digits[0], y=digits[1])
    Path("idx").mkdir()
    Path("idx/train-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(digits[0])))
    Path("idx/train-labels.idx1-ubyte").write_bytes(idx(digits[1]))
    assert (
        len({load_data(Settings(data=name)).digest for name in ("digits", "digits.npz", "idx")})
        == 1
    )
    Path("idx/train-labels.idx1-ubyte").write_bytes(idx(digits[1])[:-5])
    with pytest.raises(InputError, match="cut short"):
        load_data(Settings(data="idx"))


def test_libsvm_equals_its_arrays():
    inputs, targets = datasets.load_wine(return_X_y=True)
    np.savez("wine.npz", x=inputs, y=targets)
    datasets.dump_svmlight_file(inputs, targets, "wine", zero_based=False)
    assert load_data(Settings(data="wine")).digest == load_data(Settings(data="wine.npz")).digest


def test_arrays_past_the_limit_are_refused_by_their_stated_size():
    Path("wide.svm").write_text("1 1:1\n0 2000000000:1\n")
    with zipfile.ZipFile("huge.npz", "w") as archive:
        for name in ("x.npy", "y.npy"):
            with archive.open(name, "w") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
                np.lib.format.write_array_header_1_0(file, header)
    for name in ("wide.svm", "huge.npz"):
        with pytest.raises(InputError, match="over the limit"):
            load_data(Settings(data=name))


@pytest.mark.parametrize("text", ["", "# a comment\n\n"])
def test_a_libsvm_file_without_samples_is_named(text):
    Path("empty.svm").write_text(text)
    with pytest.raises(InputError, match=r"empty\.svm has no samples"):
        load_data(Settings(data="empty.svm"))


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_an_npz_is_never_unpickled():
    np.savez("data.npz", x=np.array([Trap(), Trap()]), y=np.arange(2))
    with pytest.raises(InputError, match="no Python objects"):
        load_data(Settings(data="data.npz"))
    assert not Path("sprung").exists()


def test_a_dataset_of_the_users_own():
    Path("own.py").write_text(
        "import torch\ndef pairs():\n    return [(torch.ones(2) * n, n % 3) for n in range(30)]\n"
    )
    data = load_data(Settings(data="own.py:pairs"))
    assert torch.tensor([label for _, label in data.test]).bincount().tolist() == [2, 2, 2]
    with pytest.raises(InputError, match="It has: pairs"):
        load_data(Settings(data="own.py:pair"))

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pytest
import sklearn.datasets
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from vrjax.datasets import libsvm, load_libsvm

TEXT = "+1 1:0.5 3:-2\n-1 2:1e-3 3:4 4:7\n-1\n+1 1:3\n"
X = [[0.5, 0, -2, 0], [0, 1e-3, 4, 7], [0, 0, 0, 0], [3, 0, 0, 0]]
Y = [1, -1, -1, 1]
ARCHIVES = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}

VARIANTS = {
    "plain": TEXT,
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "marked files joined": "".join(f"\ufeff{line}\n" for line in TEXT.splitlines()),
    **{f"{code} mark": f"\ufeff{TEXT}".encode(code) for code in ("utf-16-le", "utf-16-be")},
    **{code: TEXT.encode(code) for code in ("utf-16-le", "utf-16-be", "utf-32")},
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(" ", "\t"),
    "spaces": "  " + TEXT.replace(" ", " \t ").replace("\n", "  \n  "),
    "typeset": TEXT.replace(" ", "\xa0").replace("-", "\u2212"),
    "blank lines": "\n\n" + TEXT.replace("\n", "\n \n\n"),
    "comments": "# a, b; 9:9\n" + TEXT.replace("\n", "# 5:1 qid:2\n"),
    "comment in a code page": f"# Größe\n{TEXT}".encode("cp1252"),
    "qid": TEXT.replace("+1", "+1 qid:12").replace("\n-1", "\n-1 qid:3"),
    "no final newline": TEXT.rstrip(),
    "unsorted": "+1 3:-2 1:0.5\n-1 4:7 2:1e-3 3:4\n-1\n+1 1:3\n",
    "from zero": "+1 0:0.5 2:-2\n-1 1:1e-3 2:4 3:7\n-1\n+1 0:3\n",
    "other spellings": "1.0 01:.5 2:0 3:-2.\n-1e0 2:1E-03 3:+4 4:0.7e+1\n-1.\n1 1:3\n",
    **{name: pack(TEXT.encode()) for name, pack in ARCHIVES.items()},
    "gz in two members": gzip.compress(TEXT[:9].encode()) + gzip.compress(TEXT[9:].encode()),
    "utf-16 crlf gz": gzip.compress(TEXT.replace("\n", "\r\n").encode("utf-16")),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("libsvm") / "data.svm"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_libsvm(path, **options)

    return read


@pytest.fixture(params=["one block", "many blocks"])
def blocks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(libsvm, "_BLOCK", 3)


@pytest.mark.parametrize("name", VARIANTS)
def test_every_spelling_gives_the_same_matrix(read, blocks, name):
    matrix, labels = read(VARIANTS[name])
    assert matrix.toarray().tolist() == X and labels.tolist() == Y
    assert matrix.format == "csr" and matrix.has_canonical_format and matrix.nnz == 6
    assert matrix.dtype == labels.dtype == np.float64 and matrix.indices.dtype == np.int32


@pytest.mark.parametrize("labels", [(-1, 1), (0, 1), (1, 2), (0.25, 7)])
def test_labels_stay_as_written(read, labels):
    assert read("{} 1:1\n{} 2:1\n".format(*labels))[1].tolist() == list(labels)


@given(arrays(float, (5, 4), elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_every_float_comes_back_exactly(read, table):
    lines = (f"{y!r} 3:{c!r} 1:{a!r} 2:{b!r}" for y, a, b, c in table.tolist())
    matrix, labels = read("\n".join(lines))
    np.testing.assert_array_equal(np.column_stack([labels, matrix.toarray()]), table)


@given(st.text("0123456789:.-+e \n#", max_size=12))
def test_any_text_is_read_as_python_reads_it_or_refused_by_name(read, tail):
    text = "1 0:1 1" + tail
    try:
        matrix, labels = read(text)
    except ValueError as error:
        assert "data.svm, line" in str(error)
        return
    rows = [words for line in text.split("\n") if (words := line.partition("#")[0].split())]
    assert labels.tolist() == [float(words[0]) for words in rows]
    for row, words in enumerate(rows):
        for index, value in (word.split(":") for word in words[1:]):
            assert matrix[row, int(index)] == float(value)


def test_reads_what_scikit_learn_writes(tmp_path, blocks):
    digits, labels = (a[:60] for a in sklearn.datasets.load_digits(return_X_y=True))
    path = str(tmp_path / "digits")
    sklearn.datasets.dump_svmlight_file(digits, labels, path, comment="ten", query_id=labels)
    matrix, y = load_libsvm(path, zero_based=True, num_features=64)
    np.testing.assert_array_equal(matrix.toarray(), digits)
    np.testing.assert_array_equal(y, labels)


def test_options_line_a_test_file_up_with_its_training_file(read):
    assert read("1 1:5", zero_based=True, num_features=3)[0].toarray().tolist() == [[0, 5, 0]]
    with pytest.raises(ValueError, match="line 2: an index is 0"):
        read("1 1:5\n1 0:5", zero_based=False)
    with pytest.raises(ValueError, match="4 columns, but num_features=3"):
        read(TEXT, num_features=3)
    with pytest.raises(TypeError, match="zero_based"):
        read(TEXT, zero_based="no")


@pytest.mark.parametrize(
    "line, cause",
    [
        ("1 2:1 2:3", "index 2 is repeated"),
        ("1 7:1 2:3 7:1", "index 7 is repeated"),
        ("1 2:x", "bad token '2:x'"),
        ("1 2:", "bad token '2:'"),
        ("1 2: 3", "bad token '2:'"),
        ("1 2:3 4", "bad token '4'"),
        ("1 2:3:4", "bad token '2:3:4'"),
        ("1 2:0,5", "bad token '2:0,5'"),
        ("1 2:1_0", "bad token '2:1_0'"),
        ("1 2:1e", "bad token '2:1e'"),
        ("1 -2:1", "bad token '-2:1'"),
        ("1 2.5:1", "bad token '2.5:1'"),
        ("cat 2:1", "bad token 'cat'"),
        ("1,2 2:1", "'1,2' is a list of labels, so this is a multi-label file"),
        ("1, 2, 14 2:1 3:1", "multi-label"),
        ("2:1 3:1", "label is missing"),
        ("1 2:nan", "'2:nan' is not finite"),
        ("-inf 2:1", "'-inf' is not finite"),
        ("1 2:1e999", "value is too large"),
        ("1e999 2:1", "label is too large"),
        ("1 2:1\0\0", "is not text"),
        (f"1 {2**28 + 1}:1", "past the limit of 268,435,456"),
        (f"1 {'9' * 400}:1", "past the limit"),
    ],
)
def test_a_bad_line_is_refused_with_its_number(read, blocks, line, cause):
    with pytest.raises(ValueError, match=f"data.svm, line 7: .*{cause}"):
        read(f"# header\r\n\r\n{TEXT}{line}\n{TEXT}")


@pytest.mark.parametrize(
    "table", ["y,a,b\n1,2,3\n", "1, 0.5, 2\n", "1;0,5\n", "1\t0.5\t2\n", "y a b\n", "1,12:30,2\n"]
)
def test_a_table_is_told_what_is_accepted(read, table):
    with pytest.raises(ValueError, match="line 1: .*CSV.*What is accepted: LIBSVM"):
        read(table)


@pytest.mark.parametrize("first", [([1.0, 2], [1, 1, 0]), ([0, 0], [1, 0, 1]), ([1, 0], [0, 0, 0])])
def test_a_multi_label_file_is_named_as_one(tmp_path, first):
    path = str(tmp_path / "tags.svm")
    sklearn.datasets.dump_svmlight_file(
        [first[0], [3, 4]], [first[1], [0, 1, 1]], path, multilabel=True
    )
    with pytest.raises(ValueError, match="line 1: .*multi-label file"):
        load_libsvm(path)


@pytest.mark.parametrize("name", ARCHIVES)
def test_a_truncated_or_damaged_archive_is_refused(read, blocks, name):
    whole = ARCHIVES[name](TEXT.encode())
    for length in range(6, len(whole)):
        with pytest.raises(ValueError, match="data.svm: the archive is (truncated|damaged)"):
            read(whole[:length])
    with pytest.raises(ValueError, match="data.svm.*(damaged|truncated)"):
        read(whole[:-6] + bytes(byte ^ 255 for byte in whole[-6:]))


@pytest.mark.parametrize(
    "content, cause",
    [("", "no rows"), ("# none\n\n", "no rows"), (b"PK\x03\x04", "zip"), (b"\x93NUMPY\1", "text")],
)
def test_other_files_are_refused(read, content, cause):
    with pytest.raises(ValueError, match=f"data.svm.*{cause}"):
        read(content)


def test_the_widest_matrix_takes_no_memory_for_its_width(read):
    tracemalloc.start()
    try:
        assert read(f"1 {2**28}:1")[0].shape == (1, 2**28)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_sizes_past_the_limits_are_refused_before_the_rest_is_read(read, monkeypatch):
    monkeypatch.setattr(libsvm, "_BLOCK", 64)
    monkeypatch.setattr(libsvm, "MAX_LINE", 100)
    with pytest.raises(ValueError, match="line 5: the line is past the limit of 100"):
        read(TEXT + "1" * 1000)
    monkeypatch.setattr(libsvm, "_memory", lambda: 2000)
    with pytest.raises(ValueError, match="half of this machine's memory"):
        read(TEXT * 100 + "a bad line that is never reached")

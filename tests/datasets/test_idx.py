import gzip
import struct

import numpy as np
import pytest

from vrjax.datasets import load_idx


def header(code, *shape):
    return struct.pack(f">2xBB{len(shape)}I", code, len(shape), *shape)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "code, dtype", [(8, "u1"), (9, "i1"), (11, "i2"), (12, "i4"), (13, "f4"), (14, "f8")]
)
def test_reads_every_type_in_native_order(tmp_path, code, dtype, pack):
    array = (np.arange(24) * 7).reshape(2, 3, 4).astype(dtype)
    (tmp_path / "a").write_bytes(pack(header(code, 2, 3, 4) + array.astype(f">{dtype}").tobytes()))
    loaded = load_idx(str(tmp_path / "a"))
    np.testing.assert_array_equal(loaded, array, strict=True)
    assert loaded.flags.writeable


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "not an IDX"),
        (b"1 3:4\n", "not an IDX"),
        (header(8, 2, 2)[:9], "truncated inside its header"),
        (header(8, 2, 2) + b"abc", "truncated after 3"),
        (header(8, 2, 2) + b"abcde", "holds more"),
        (header(8, 2**18, 2**19) + b"abc", "truncated after 3"),
        (header(14, 2**31, 2**31, 2**31), "past the limit"),
        (gzip.compress(header(8, 4) + b"abcd", mtime=0)[:-6], "archive is truncated"),
    ],
)
def test_refuses_a_damaged_file_by_name(tmp_path, content, cause):
    (tmp_path / "images").write_bytes(content)
    with pytest.raises(ValueError, match=f"images: .*{cause}"):
        load_idx(tmp_path / "images")

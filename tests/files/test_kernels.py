import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from torchdr import kernels
from torchdr.files.kernels import find_kernel

VALUES = np.array([[0, 1.5, 2], [0.25, 4, 0.5]])
CLEAN = "0,1.5,2\n0.25,4,0.5\n"


def from_bytes(tmp_path, content):
    (tmp_path / "k.csv").write_bytes(content)
    return find_kernel(tmp_path / "k.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        "Noyau mesuré, 2 x 3\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        '"0","1,5","2"\n"0,25","4","0,5"',
        "% MATLAB\n   0.0000000e+00   1.5000000e+00   2.0000000e+00\n   2.5e-01   4e+00   5e-01\n",
    ],
)
def test_a_table_however_it_was_saved(tmp_path, text, encoding):
    np.testing.assert_allclose(from_bytes(tmp_path, text.encode(encoding)), VALUES / VALUES.sum())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table of numbers"),
        ("0,0\n0,0", "all zero"),
        ("1,2,3\n4,5", "line 2: 2 columns"),
        ("1,2,3\n4,x,6", "line 2: 'x' is not a number"),
        ("1,2,3\n4,,6", "line 2: '' is not a number"),
        ("#DIV/0!,2\n3,4", "line 1: '#DIV/0!' is not a number"),
        ("1;2\n#N/A;#N/A", "line 2: '#N/A' is not a number"),
        ("1,nan\n2,3", "NaN"),
        ("1,5;2.5\n1;2", "mixes decimal commas and points"),
        ("1,200;40\n3;2", "decimals or thousands"),
        ("0,05,0,25\n0,25,0,45", "both between and inside"),
        ("0,1,2\n0.1,0.2,0.3", "column numbers"),
        ("1,-1", "positive sum"),
    ],
)
def test_a_bad_or_ambiguous_table(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        from_bytes(tmp_path, text.encode())


def test_kernels_from_images_and_arrays(tmp_path):
    Image.fromarray((16000 * VALUES).astype(np.uint16)).save(tmp_path / "16.png")
    Image.fromarray((60 * VALUES).astype(np.uint8)).convert("RGBA").save(tmp_path / "rgba.PNG")
    tifffile.imwrite(tmp_path / "k.tif", VALUES.astype(np.float32))
    np.save(tmp_path / "k.npy", VALUES)
    for name in ("16.png", "rgba.PNG", "k.tif", "k.npy"):
        np.testing.assert_allclose(find_kernel(tmp_path / name), VALUES / VALUES.sum())
    Image.new("L", (3, 3)).save(tmp_path / "black.png")
    with pytest.raises(ValueError, match="all zero"):
        find_kernel(tmp_path / "black.png")


def test_descriptions():
    assert torch.equal(find_kernel("gaussian:2"), kernels.gaussian(13, 2))
    assert torch.equal(find_kernel("motion:9:-30"), kernels.motion(9, -30))
    assert torch.equal(find_kernel("disk:2.5"), kernels.disk(2.5))
    with pytest.raises(ValueError, match="must have the form motion:LENGTH:ANGLE"):
        find_kernel("motion:9")
    with pytest.raises(ValueError, match="neither a file nor"):
        find_kernel("missing.csv")

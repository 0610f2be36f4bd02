import json

import numpy as np
import pytest
import tifffile
import torch

from tests.commands import torchdr
from torchdr import deblur, kernels

PSFS = torch.stack([kernels.gaussian(5, (1.5, 1.0, 1.0)), kernels.gaussian(5, (0.8, 0.6, 0.6))])
STACK = np.random.default_rng(0).poisson(200, (2, 6, 2, 12, 14)).astype(np.uint16)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", PSFS[0])


def run(*arguments):
    return torchdr("deblur", *arguments, "--model", "poisson", "--iterations", 5, "-q")


def check(found, volume, psf=PSFS[0], **options):
    counts = torch.tensor(volume / 65535).float()
    expected = 65535 * deblur(counts, psf, "poisson", dims=3, iterations=5, **options)
    np.testing.assert_allclose(found, expected, atol=0.6)


def test_each_channel_and_time_of_a_hyperstack_gets_its_psf_and_spacing(tmp_path):
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("a.tif", STACK, imagej=True, metadata=metadata, resolution=(10, 10))
    tifffile.imwrite(
        "psf.tif", PSFS.transpose(0, 1).numpy(), imagej=True, metadata={"axes": "ZCYX"}
    )
    assert run("a.tif", "-k", "psf.tif", "-o", "out").exit_code == 0
    result = tifffile.imread("out/a.tif")
    for time, channel in np.ndindex(2, 2):
        place = np.s_[time, :, channel]
        check(result[place], STACK[place], PSFS[channel], spacing=(3, 1, 1))
    record = json.loads((tmp_path / "out/torchdr-report.jsonl").read_text())
    assert (len(record["volumes"]), record["device"]) == (4, "cpu")
    assert "1 skipped" in run("a.tif", "-k", "psf.tif", "-o", "out").stdout
    assert "1 restored" in run("a.tif", "-k", "psf.tif", "-o", "out", "--spacing", 1, 1, 1).stdout


@pytest.mark.parametrize("name", ["a.npy", "a.tif"])
def test_a_plain_stack_with_a_gaussian(name):
    save, load = (np.save, np.load) if "npy" in name else (tifffile.imwrite, tifffile.imread)
    save(name, STACK[0, :, 0])
    assert run(name, "-k", "gaussian:2:1", "-o", f"out-{name}").exit_code == 0
    check(load(f"out-{name}"), STACK[0, :, 0], kernels.gaussian(None, (2, 1, 1)))


def test_ambiguous_axes_name_the_flag_that_settles_them():
    np.save("a.npy", STACK[0])
    assert "--axes ZCYX" in run("a.npy", "-k", "psf.npy", "-o", "b.npy").stderr
    assert run("a.npy", "-k", "psf.npy", "-o", "b.npy", "--axes", "ZCYX").exit_code == 0
    check(np.load("b.npy")[:, 1], STACK[0, :, 1])

    tifffile.imwrite("a.tif", STACK[0, :, 0], imagej=True)  # Is saved as six channels.
    assert "--axes ZYX" in run("a.tif", "-k", "psf.npy", "-o", "b.tif").stderr
    np.save("thin.npy", PSFS[0, 1:4])
    assert "--dims 3" in run("a.tif", "-k", "thin.npy", "-o", "b.tif").stderr
    assert run("a.tif", "-k", "thin.npy", "-o", "b.tif", "--axes", "zyx").exit_code == 0
    check(tifffile.imread("b.tif"), STACK[0, :, 0], PSFS[0, 1:4])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--dims", 3], "volumes need --kernel"),
        (["-k", "disk:2", "--dims", 3], "has 2 dimensions, where 3 are needed"),
        (["-k", "psf.npy", "--dims", 2], "has 3 dimensions, where 2 are needed"),
        (["-k", "psf.npy", "--axes", "TYX"], "one each of Z, Y and X"),
        (["-k", "psf.npy", "--axes", "TZYX"], "does not fit"),
        (["-k", "two.npy"], "1 channels, and the PSF 2"),
    ],
)
def test_what_cannot_work_is_named(flags, message):
    np.save("a.npy", STACK[0, :, 0])
    np.save("two.npy", PSFS)
    result = run("a.npy", "-o", "b.npy", *flags)
    assert result.exit_code
    assert message in result.stderr

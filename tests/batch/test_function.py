"""`process_files` and `torchdr run`."""

import json
from pathlib import Path
from signal import SIGKILL

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage
from torch import nn
from torch.nn.functional import avg_pool2d, interpolate

from tests.commands import signalled, torchdr
from torchdr.batch import process_files


@pytest.fixture(autouse=True)
def _with_inputs(_in_a_scratch_folder):
    Path("in/deep").mkdir(parents=True)


def saved(name, shape=(20, 28), seed=0):
    levels = np.random.default_rng(seed).integers(1, 255, shape, dtype="u1")
    Image.fromarray(levels).save(f"in/{name}")
    return levels


def read(name):
    return np.asarray(Image.open(f"out/{name}"))


def test_the_tree_is_mirrored_and_images_of_one_size_share_a_batch():
    names, batches = ["a.png", "b.png", "deep/c.png"], []
    levels = [saved(name, seed=seed) for seed, name in enumerate(names)]
    summary = process_files("in", "out", lambda x: batches.append(tuple(x.shape)) or 1 - x)
    assert (summary.done, summary.failed, batches) == (3, {}, [(3, 1, 20, 28)])
    for name, each in zip(names, levels, strict=True):
        np.testing.assert_array_equal(read(name), 255 - each)


@pytest.mark.parametrize("shape", [(50, 70), (33, 17), (16, 16)])
def test_tiles_with_enough_overlap_equal_a_filter_of_the_whole(shape):
    levels, sides = saved("a.png", shape), []

    def mean(x):
        sides.append(max(x.shape[2:]))
        return avg_pool2d(x, 5, 1, 2)

    assert not process_files("in", "out", mean, tile=16, overlap=2).failed
    expected = ndimage.uniform_filter(levels.astype(float), 5, mode="constant")
    np.testing.assert_allclose(read("a.png"), expected, atol=0.501)
    assert max(sides) <= 20


@pytest.mark.parametrize("tiles", [{}, {"tile": 8, "overlap": 2}])
@pytest.mark.parametrize(
    ("shape", "function", "expected"),
    [
        ((20, 28), lambda x: interpolate(x, scale_factor=2), lambda a: a.repeat(2, 0).repeat(2, 1)),
        ((20, 28), lambda x: x[..., ::2, ::2], lambda a: a[::2, ::2]),
        ((20, 28), lambda x: x.repeat(1, 3, 1, 1), lambda a: np.dstack([a] * 3)),
        ((20, 28, 3), lambda x: x[:, 1:2], lambda a: a[..., 1]),
    ],
)
def test_the_result_may_have_another_size_or_other_channels(shape, function, expected, tiles):
    levels = saved("a.png", shape)
    assert not process_files("in", "out", function, **tiles).failed
    np.testing.assert_array_equal(read("a.png"), expected(levels))


def test_a_function_that_works_in_place_does_not_touch_the_next_tile():
    levels = saved("a.png")
    process_files("in", "out", lambda x: x.neg_().add_(1), tile=8, overlap=3)
    np.testing.assert_array_equal(read("a.png"), 255 - levels)


def test_floats_keep_the_file_s_units_and_have_no_upper_limit():
    levels = saved("a.png")
    process_files("in", "out", lambda x: 3 * x, dtype="float32")
    np.testing.assert_allclose(tifffile.imread(next(Path("out").glob("*.tif"))), 3.0 * levels, 1e-6)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda x: {}["key"], "raised KeyError"),
        (lambda x: x * torch.nan, "NaN"),
        (lambda x: x.numpy(), "real tensor, not ndarray"),
        (lambda x: x[0], "as many dimensions"),
    ],
)
def test_a_fault_fails_only_the_file_that_causes_it(fault, cause):
    levels = saved("a.png")
    Image.new("L", (28, 20)).save("in/black.png")
    summary = process_files("in", "out", lambda x: x if x.all() else fault(x))
    assert [Path(name).name for name in summary.failed] == ["black.png"]
    assert cause in next(iter(summary.failed.values()))
    np.testing.assert_array_equal(read("a.png"), levels)


def test_a_rerun_notices_the_version_the_tiles_and_the_weights():
    saved("a.png")
    net = nn.Sequential(nn.Conv2d(1, 1, 1), nn.BatchNorm2d(1))
    net.register_buffer("expanded", torch.ones(()).double().as_strided((1,), (0,)))

    def done(function, **settings):
        return process_files("in", "out", function, **settings).done

    assert [done(torch.sqrt, version=n) for n in (1, 1, 2)] == [1, 0, 1]
    assert [done(net), done(net), done(net, tile=8, overlap=0), done(net)] == [1, 0, 1, 1]
    assert net.training
    assert net[1].num_batches_tracked == 0
    nn.init.constant_(net[0].bias, 0.25)
    assert done(net) == 1


def test_a_volume_goes_through_in_tiles():
    stack = np.random.default_rng(0).integers(0, 999, (10, 24, 20), dtype="u2")
    tifffile.imwrite("in/a.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    twice = lambda x: interpolate(x, scale_factor=(1, 2, 2))  # noqa: E731
    assert not process_files("in", "out", twice, dims=3, tile=8, overlap=1).failed
    np.testing.assert_array_equal(tifffile.imread("out/a.tif"), stack.repeat(2, 1).repeat(2, 2))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent:f"], "cannot import absent"),
        (["torch"], "module:name"),
        (["torch.nn:ReLU"], "no function, or instance"),
        (["torch:relu", "--overlap", 3], "needs a tile"),
    ],
)
def test_the_command_names_a_mistake(arguments, cause):
    saved("a.png")
    result = torchdr("run", *arguments, "in", "-o", "out")
    assert result.exit_code == 2
    assert cause in result.stderr


def test_a_killed_job_goes_on_to_the_result_of_an_unbroken_one():
    levels = [saved(f"{i}.png", (20, 20 + i), i) for i in range(12)]
    # The first run never gets past the wider images.
    Path("own.py").write_text(
        "import os, time\n"
        "def negative(x):\n"
        "    time.sleep(600 * (x.shape[-1] > 27 and not os.path.exists('go')))\n"
        "    return 1 - x\n"
    )
    command = ("run", "own.py:negative", "in", "-o", "out")
    assert signalled(SIGKILL, Path("out/4.png").exists, *command)[0] == -SIGKILL
    Path("go").touch()
    result = torchdr(*command)
    assert result.exit_code == 0
    assert " 0 skipped" not in result.stdout
    for i, each in enumerate(levels):
        np.testing.assert_array_equal(read(f"{i}.png"), 255 - each)
    records = map(json.loads, Path("out/torchdr-report.jsonl").read_text().splitlines())
    assert [each["status"] for each in records] == ["done"] * 12
    assert len(list(Path("out").iterdir())) == 13

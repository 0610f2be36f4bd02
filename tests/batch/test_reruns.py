"""A rerun skips only what is certainly done."""

import functools
import os
import shutil
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from tests.small_files import encoded, levels, members_of, negative, read, save, save_shard
from torchdr import DR2, deblur, kernels
from torchdr.batch import process_files
from torchdr.batch.processors.fingerprint import Opaque, fingerprint

zarr = pytest.importorskip("zarr")


def defined(source, **names):
    exec(source, names := names | {"__name__": "mine", "torch": torch})
    return names["f"]


def own_module(gain):
    (module := types.ModuleType("helpers")).gain = gain
    return module


def network(bias, slope=0.1):
    net = nn.Sequential(nn.Conv2d(1, 1, 1), nn.LeakyReLU(slope))
    nn.init.ones_(net[0].weight), nn.init.constant_(net[0].bias, bias)
    return net


def hooked(gain):
    (net := nn.Identity()).forward = lambda x: gain * x
    return net


CLASS = """
class Base(torch.nn.Module):
    gain = {}
    @staticmethod
    def helper(x): return x + {}
class Own(Base):
    def forward(self, x): return self.helper(x) * self.gain
f = Own()
"""
MAKERS = {
    "constant": lambda n: defined(f"f = lambda x: x + {n}"),
    "operation": lambda n: defined(f"f = lambda x: x.{['', 'sin', 'cos'][n]}()"),
    "default": lambda n: lambda x, gain=n: gain * x,
    "closure": lambda n: lambda x: n * x,
    "global": lambda n: defined("f = lambda x: gain * x", gain=n),
    "helper": lambda n: defined(f"def g(x): return [x * {n} for _ in 'a'][0]\nf = lambda x: g(x)"),
    "cached helper": lambda n: defined("f = lambda x: g() * x", g=functools.cache(lambda: n)),
    "own module": lambda n: defined("f = lambda x: helpers.gain * x", helpers=own_module(n)),
    "array": lambda n: defined("f = lambda x: table", table={"a": [np.full(9999, n)]}),
    "partial": lambda n: functools.partial(torch.pow, exponent=n),
    "built in": lambda n: [None, torch.sin, torch.cos][n],
    "library's": lambda n: [None, nn.functional.relu, nn.functional.silu][n],
    "weights": network,
    "setting of a layer": lambda n: network(0, n),
    "wrapper": lambda n: defined("f = lambda x: net(x)", net=network(n)),
    "decorated": lambda n: torch.no_grad()(defined("f = lambda x: net(x)", net=network(n))),
    "method": lambda n: network(n).forward,
    "patched": hooked,
    "class attribute": lambda n: defined(CLASS.format(n, 0)),
    "inherited method": lambda n: defined(CLASS.format(1, n)),
    "deblur": lambda n: functools.partial(deblur, kernel=kernels.disk(n)),
    "solver": lambda n: DR2(tau=n),
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_function_is_known_by_all_that_it_holds(name):
    first, again, other = (fingerprint(MAKERS[name](n)) for n in (1, 1, 2))
    assert first == again != other


def test_a_fingerprint_is_the_same_in_another_process():
    code = "from tests.batch.test_reruns import *\n"
    code += "print(*(fingerprint(make(1)) for make in MAKERS.values()))"
    root, seed = Path(__file__).parents[2], os.environ | {"PYTHONHASHSEED": "7"}
    found = subprocess.check_output([sys.executable, "-c", code], cwd=root, env=seed, text=True)
    assert found.split() == [fingerprint(make(1)) for make in MAKERS.values()]


def test_a_file_that_a_function_names_counts():
    function, found = functools.partial(deblur, model="own.safetensors"), []
    for content in ("old", "newer"):
        Path("own.safetensors").write_text(content)
        found.append(fingerprint(function))
    assert found[0] != found[1]


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda x: (lock, x)[1]",
        "f = lambda x: x if x.all() else torch.load(name + '.pt')",
        "def f(x):\n    if not x.all(): import helpers\n    return x",
    ],
)
def test_what_cannot_be_compared_is_done_again_unless_it_has_a_version(source):
    function, _ = defined(source, lock=threading.Lock()), save("in/a.png")
    with pytest.raises(Opaque):
        fingerprint(function)
    runs = [process_files("in", "out", function, version=n) for n in (None, None, 1, 1)]
    assert [each.done for each in runs] == [1, 1, 1, 0]
    assert "version" in runs[0].notes["in/a.png"]


def test_a_version_is_trusted():
    save("in/a.png")
    assert [process_files("in", "out", f, version=1).done for f in (negative, torch.sin)] == [1, 0]


def dated(name, seed):
    os.utime(path := save(name, levels(seed=seed)), (315532800, 315532800))
    return path


def test_an_input_is_known_by_its_place_and_its_content():
    dated("day1/a.tif", 1), dated("day2/a.tif", 2)
    process_files("day1", "out", negative)
    assert "is the result of" in process_files("day2", "out", negative).failed["day2/a.tif"]
    dated("day1/a.tif", 3)
    assert process_files("day1", "out", negative).done == 1
    np.testing.assert_array_equal(read("out/a.tif"), 255 - levels(seed=3))


def test_a_project_that_was_copied_elsewhere_is_still_finished():
    save("old/in/a.png")
    process_files("old/in", "old/out", negative)
    shutil.copytree("old", "new", copy_function=shutil.copyfile)
    assert process_files("new/in", "new/out", negative).skipped == 1


def test_the_same_relative_name_in_another_folder_is_another_input(monkeypatch):
    save("day1/a.png", levels(seed=1)), save("day2/a.png", levels(seed=2))
    for day, failures in (("day1", 0), ("../day2", 1)):
        monkeypatch.chdir(day)
        assert len(process_files(".", "../out", negative).failed) == failures
    np.testing.assert_array_equal(read("../out/a.png"), 255 - levels(seed=1))


def test_an_interrupted_store_does_not_keep_the_tiles_of_another_function():
    zarr.create_array("a.zarr", data=levels(), chunks=(8, 8))
    calls = []

    def interrupted(x):
        calls.append(1)
        if len(calls) > 4:
            raise KeyboardInterrupt
        return 0 * x

    with pytest.raises(KeyboardInterrupt):
        process_files("a.zarr", "b.zarr", interrupted, tile=8, overlap=0)
    process_files("a.zarr", "b.zarr", negative, tile=8, overlap=0)
    np.testing.assert_array_equal(zarr.open_array("b.zarr"), 255 - levels())
    assert not list(Path().glob("*.work"))


def test_a_shard_fails_with_its_member_and_is_done_again():
    members = {"0.png": encoded(levels()), "1.png": encoded(levels(9))}
    save_shard("a.tar", members | {"1.npy": encoded(np.arange(3), "npy")})
    faulty = lambda x: x if x.shape[-1] > 9 else 1 / 0  # noqa: E731
    assert "1.png: the function raised" in process_files("a.tar", "out", faulty).failed["a.tar"]
    assert [path.name for path in Path("out").iterdir()] == ["torchdr-report.jsonl"]
    assert process_files("a.tar", "out", negative).done == 1
    assert members_of("out/a.tar")["1.npy"] == encoded(np.arange(3), "npy")


def test_a_failed_rerun_leaves_the_earlier_result_the_job_s_own():
    save("in/a.png")
    runs = [process_files("in", "out", f)[:2] for f in (negative, torch.Tensor.numpy, torch.sin)]
    assert runs == [(1, 0), (0, 0), (1, 0)]

"""What reaches the device, and which thread does what."""

import threading

import numpy as np
import pytest
import tifffile
import torch

from torchdr.batch import process_files
from torchdr.batch.staging import Staged
from torchdr.files.picture import Picture


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2"])
def test_a_gpu_is_sent_integers_and_gets_the_same_images(dtype):
    samples = np.random.default_rng(0).integers(0, 100, (2, 5, 6, 4)).astype(dtype)
    pictures, cpu = list(map(Picture.of, samples)), torch.device("cpu")
    sent = Staged.of(pictures, (3, 5, 6), torch.device("meta"))
    assert sent.values.numpy().dtype == dtype
    torch.testing.assert_close(sent.on(cpu), Staged.of(pictures, (3, 5, 6), cpu).on(cpu))


def test_the_calling_thread_only_feeds_the_device(monkeypatch):
    threads = {"function": set(), "tensor": set(), "with_tensor": set()}

    def watched(name, work):
        def call(*arguments, **options):
            threads[name].add(threading.get_ident())
            return work(*arguments, **options)

        return call

    for name in ("tensor", "with_tensor"):
        monkeypatch.setattr(Picture, name, watched(name, getattr(Picture, name)))
    tifffile.imwrite("a.tif", np.ones((5, 400, 400), "u2"))
    assert process_files("a.tif", "out", watched("function", torch.sqrt), version=1).done
    assert threads["function"] == {threading.get_ident()}
    assert all(
        threads[a] and not threads[a] & threads["function"] for a in ("tensor", "with_tensor")
    )

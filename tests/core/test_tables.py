from unittest import mock

import torch

from tests.pretend import pretended_gpu
from torchdr.core import tables
from torchdr.core.tables import tabulated

zeros = tabulated(lambda like, size: like.new_zeros(size))


def test_tables_are_made_once_and_those_used_longest_ago_make_room(monkeypatch):
    monkeypatch.setattr(tables, "_MOST_BYTES", 4000)
    like = torch.ones(1)
    first, second = zeros(like, 1), zeros(like, 2)
    assert zeros(like.double(), 1).dtype == torch.float64
    assert zeros(like, 300) is not zeros(like, 300)
    for size in range(3, 100):
        zeros(like, size)
        assert zeros(like, 1) is first
    assert zeros(like, 2) is not second


def test_a_table_on_a_gpu_is_ready_for_any_stream_and_outlives_the_graphs_that_use_it(monkeypatch):
    monkeypatch.setattr(tables, "_KNOWN", {})
    monkeypatch.setattr(tables, "_IN_CUDA_GRAPHS", {})
    first, second, readers = mock.Mock(), mock.Mock(), []
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda _, stream: readers.append(stream))
    with pretended_gpu() as gpu, mock.patch("torch.cuda.current_stream") as current:
        like, current.return_value = torch.ones(1).cuda(), first
        captured, _ = zeros(like, 1), zeros(like, 2).shape
        assert (first.synchronize.call_count, gpu.waits) == (2, 0)
        current.return_value = second
        assert zeros(like, 2) is zeros(like, 2)
        assert readers == [second]  # Its memory is not used again while that stream may read it.
        gpu.capturing = True
        assert zeros(like, 1) is captured
        assert zeros(like, 3) is not zeros(like, 3)  # It has no values until the replay.
        gpu.capturing = False
        zeros(like, 1)
        tables._KNOWN.clear()
        assert zeros(like, 1) is captured

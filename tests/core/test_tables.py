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
    with pretended_gpu() as gpu:
        like = torch.ones(1).cuda()
        captured, _ = zeros(like, 1), zeros(like, 2).shape
        assert gpu.waits == 2
        gpu.capturing = True
        assert zeros(like, 1) is captured
        assert zeros(like, 3) is not zeros(like, 3)  # It has no values until the replay.
        gpu.capturing = False
        tables._KNOWN.clear()
        assert gpu.waits == 3  # Another stream may still be reading the one that was freed.
        assert zeros(like, 1) is captured

"""Deblurring where the blur varies across the frame."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

from tests.commands import torchdr
from tests.pictures import pixels, score
from torchdr import deblur, estimate_kernel, find_blur, kernels
from torchdr import operators as op
from torchdr.batch import deblur_files
from torchdr.files.kernels import encode_kernel, read_kernel

MODELS = ["tv", "paper", "poisson", "learned"]
INNER = (..., slice(12, -12), slice(12, -12))


def photograph(side=128):
    return torch.tensor(data.camera()[60 : 60 + side, 130 : 130 + side])[None, None] / 255


def streaks():
    """They turn from one corner to the other."""
    nodes = [kernels.motion(9, 15 * (i + j)) for i in range(3) for j in range(4)]
    padded = [torch.nn.functional.pad(k, [(9 - len(k)) // 2] * 4) for k in nodes]
    return kernels.Grid(torch.stack(padded).view(3, 4, 9, 9))


def noisy(image):
    return image + 0.004 * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("model", MODELS)
def test_a_grid_beats_one_kernel(model, device):
    sharp, grid = photograph(), streaks()
    observed = noisy(op.Blur(grid)(sharp)).to(device)
    one, all_ = (deblur(observed, k, model).cpu()[INNER] for k in (grid.tensor[1, 1], grid))
    assert score(all_, sharp[INNER]) > max(score(one, sharp[INNER]) + 3, 29)


@pytest.mark.parametrize("model", MODELS)
def test_equal_kernels_give_the_result_of_one(model):
    kernel = kernels.shake(9, generator=torch.Generator().manual_seed(0))[:, 1:]
    observed = noisy(op.Blur(kernel / kernel.sum())(photograph(64)))
    grid = kernels.Grid(3 * kernel.expand(2, 3, -1, -1))
    torch.testing.assert_close(
        deblur(observed, grid, model), deblur(observed, kernel, model), atol=2e-4, rtol=0
    )


def test_tiles_agree_with_the_whole_and_masked_pixels_have_no_effect():
    grid = streaks()
    observed = noisy(op.Blur(grid)(photograph(300)))
    assert score(deblur(observed, grid, tile=180), deblur(observed, grid)) > 44
    observed, seen = observed[..., :96, :96], torch.ones(96, 96, dtype=torch.bool)
    seen[30:50, 40:60] = False
    results = (deblur(observed.where(seen, value), grid, mask=seen) for value in (0, torch.nan))
    assert torch.equal(*results)


def test_stars_keep_their_light():
    sky, places = torch.full((1, 1, 96, 96), 100.0), [(20, 20), (50, 70), (75, 30)]
    for place in places:
        sky[0, 0][place] += 1e5
    widths = torch.linspace(1, 2.2, 4).tolist()
    grid = kernels.Grid(torch.stack([kernels.gaussian(15, s) for s in widths]).view(2, 2, 15, 15))
    counts = torch.poisson(op.Blur(grid)(sky), torch.Generator().manual_seed(0))
    result = deblur(counts, grid, "poisson")[0, 0] - 100
    for row, column in places:
        assert result[row - 4 : row + 5, column - 4 : column + 5].sum() == pytest.approx(
            1e5, rel=0.05
        )


def rolled(sharp):
    """Simulated by turning the image itself, and so without a grid."""
    frames = [
        ndimage.shift(
            ndimage.rotate(sharp, 2.0 * t, reshape=False, order=1, mode="reflect"),
            (3 * t, 9 * t),
            order=1,
            mode="reflect",
        )
        for t in np.linspace(-0.5, 0.5, 17)
    ]
    return noisy(torch.tensor(np.mean(frames, 0)))


def test_a_rolling_camera_is_found():
    sharp = torch.tensor(data.astronaut()[:320, 60:380]).float().mean(2) / 255
    observed = rolled(sharp.numpy())
    finding = find_blur(observed)
    assert finding.kind == "roll"
    uniform = deblur(observed, varying=False)
    assert (
        score(deblur(observed, finding.kernel)[INNER], sharp[INNER])
        > score(uniform[INNER], sharp[INNER]) + 1
    )


def through_a_lens():
    sharp = data.astronaut()[:320, 60:380].mean(2) / 255
    far = np.square(np.indices(sharp.shape) - 159.5).sum(0) / (2 * 160**2)
    widths = np.linspace(0.6, 3, 13)
    weights = (1 - abs((0.6 + 2.4 * far) - widths[:, None, None]) / 0.2).clip(0)
    layers = [ndimage.gaussian_filter(w * sharp, s) for w, s in zip(weights, widths, strict=True)]
    return noisy(torch.tensor(sum(layers)).float()), torch.tensor(sharp).float()


def test_a_soft_lens_is_found():
    observed, sharp = through_a_lens()
    grid = estimate_kernel(observed, varying=True)
    assert grid.tensor[2, 2].max() > 5 * grid.tensor[0, 0].max()
    assert score(deblur(observed, grid), sharp) > score(observed, sharp) + 1.5


def test_a_sharp_image_has_a_grid_of_single_pixels():
    assert estimate_kernel(torch.ones(64, 64), varying=True).tensor.shape == (5, 5, 1, 1)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".npy"])
def test_a_saved_grid_reads_back(tmp_path, suffix):
    path, grid = tmp_path / f"grid{suffix}", streaks()
    path.write_bytes(encode_kernel(grid, path))
    torch.testing.assert_close(read_kernel(path, None).tensor, grid.tensor)
    with pytest.raises(ValueError, match="does not apply to volumes"):
        read_kernel(path, 3)


def test_files_that_users_write(tmp_path):
    np.save(tmp_path / "plain.npy", streaks().tensor.numpy())
    torch.testing.assert_close(read_kernel(tmp_path / "plain.npy", 2).tensor, streaks().tensor)
    assert isinstance(read_kernel(tmp_path / "plain.npy", None), torch.Tensor)
    table = tmp_path / "a.csv"
    table.write_text("# grid 1 2,,,\r\n1,3,2,2\r\n", encoding="utf-16")
    assert read_kernel(table).tensor.tolist() == [[[[0.25, 0.75]], [[0.5, 0.5]]]]
    for text, message in (("1,1,0,0", r"node \(0, 1\) is all zero"), ("1,1,1", "does not divide")):
        table.write_text(f"# grid 1 2\n{text}\n")
        with pytest.raises(ValueError, match=message):
            read_kernel(table)


def test_the_command_finds_saves_and_reads_a_grid(tmp_path):
    source, grid = tmp_path / "a.png", tmp_path / "kernels/a.png.csv"
    Image.fromarray((255 * through_a_lens()[0].clamp(0, 1)).round().byte().numpy()).save(source)
    summary = deblur_files(source, tmp_path / "out", save_kernel=grid.parent)
    record = json.loads(summary.report.read_text())
    assert record["blur"]["kind"] == "lens"
    torch.testing.assert_close(read_kernel(grid).tensor, torch.tensor(record["estimated_grid"]))
    again = ("--kernel", grid, "--noise", record["noise"])
    assert not torchdr("deblur", source, "-o", tmp_path / "b.png", *again).exit_code
    np.testing.assert_allclose(pixels(tmp_path / "b.png"), pixels(tmp_path / "out/a.png"), atol=1)


def test_bars_round_a_picture_do_not_change_its_roll():
    observed = rolled(data.astronaut()[:321, 60:381].mean(2) / 255)
    # With bars of half the height, the picture's first, middle and last nodes are nodes again.
    barred = torch.nn.functional.pad(observed, (0, 0, 160, 160))
    plain, framed = (find_blur(each).kernel.tensor for each in (observed, barred))
    margins = [(framed.shape[d] - plain.shape[d]) // 2 for d in (3, 3, 2, 2)]
    expected = torch.nn.functional.pad(plain[::2], margins)
    assert (framed[1:4] - expected).abs().sum((2, 3)).max() < 0.1


def test_no_path_is_refined_for_a_plain_streak(monkeypatch):
    monkeypatch.delattr("torchdr.imaging.blind.turning.refined")
    sharp = torch.tensor(data.astronaut()[:320, 60:380]).float().mean(2) / 255
    observed = noisy(op.Blur(kernels.motion(15, 30))(sharp[None, None])[0, 0])
    assert find_blur(observed).kind == "streak"

"""Deblurring without a kernel."""

import json
import logging

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import signal
from skimage import data

from tests.commands import torchdr
from tests.launches import Launches
from tests.pictures import pixels, score
from torchdr import deblur, estimate_kernel, find_blur, kernels
from torchdr.batch import Deblur, deblur_files
from torchdr.files.kernels import encode_kernel, read_kernel
from torchdr.imaging.blind import estimation, spectra
from torchdr.imaging.simulate import simulate

SHAKE = kernels.shake(15, generator=torch.Generator().manual_seed(4))


def photograph(side=160):
    return torch.tensor(data.camera()[80 : 80 + side, 170 : 170 + side])[None] / 255


def shaken(kernel=SHAKE, scene=None):
    scene = photograph() if scene is None else scene
    return simulate(scene, kernel, 0.004, torch.Generator().manual_seed(0))


def aligned_score(image, sharp):
    shifts = [(i, j) for i in range(-5, 6) for j in range(-5, 6)]
    inner = (..., slice(12, -12), slice(12, -12))
    return max(score(image.roll(each, (-2, -1))[inner], sharp[inner]) for each in shifts)


def likeness(a, b):
    return signal.correlate(a.numpy(), b.numpy()).max() / (a.norm() * b.norm())


@pytest.mark.parametrize("kernel", [SHAKE, kernels.motion(13, 30), kernels.disk(3.5)])
def test_shake_motion_and_defocus(kernel, device):
    observed, sharp = shaken(kernel)
    found = estimate_kernel(observed.to(device))
    assert found.device.type == device.type
    found = found.cpu()
    assert likeness(found, kernel) > 0.8
    assert found.min() >= 0
    assert found.sum().item() == pytest.approx(1)
    for weights in (found.sum(0), found.sum(1)):
        assert abs(weights @ torch.arange(len(weights)).float() - (len(weights) - 1) / 2) <= 0.51
    assert aligned_score(deblur(observed, found), sharp) > aligned_score(observed, sharp) + 3


def test_lamps_and_jpeg_do_not_lead_it_astray(tmp_path):
    scene = 0.7 * photograph(200)
    scene[:, 40:46, 150:156] = scene[:, 120:125, 30:35] = 10
    levels = (255 * shaken(scene=scene)[0][0]).round().byte().numpy()
    Image.fromarray(levels).save(tmp_path / "a.jpg", quality=80)
    assert likeness(estimate_kernel(torch.tensor(pixels(tmp_path / "a.jpg")) / 255), SHAKE) > 0.7


def test_it_is_deterministic_in_any_units_and_obeys_a_size():
    observed = shaken()[0]
    expected = estimate_kernel(observed, 9)
    assert max(expected.shape) <= 9
    for same in (observed, 2.0**-60 * observed.double(), observed.expand(4, -1, -1)):
        assert torch.equal(estimate_kernel(same, 9).float(), expected)


@pytest.mark.parametrize("model", ["tv", "paper", "poisson", "learned"])
def test_every_model(model):
    observed, sharp = shaken(scene=photograph(128))
    assert aligned_score(deblur(observed, model=model), sharp) > aligned_score(observed, sharp) + 2


def test_each_image_of_a_batch_gets_its_own():
    images = torch.stack([shaken(k, photograph(128))[0] for k in (SHAKE, SHAKE.T)])
    found = estimate_kernel(images)
    assert found.shape[:2] == (2, 1)
    assert likeness(found[1, 0], SHAKE.T) > likeness(found[1, 0], SHAKE)
    together = Deblur(noise=torch.tensor([0.01, 0.03]))(images)
    assert torch.equal(together[1], deblur(images[1], noise=0.03))


@pytest.mark.parametrize(
    "make",
    [photograph, lambda: torch.full((3, 64, 64), 0.3), lambda: torch.rand(1, 96, 96)],
    ids=["sharp", "flat", "noise"],
)
def test_an_image_without_blur_is_left_alone(make):
    image = make()
    assert estimate_kernel(image).tolist() == [[1]]
    assert torch.equal(deblur(image), image)


def test_an_image_that_no_kernel_explains_is_left_alone_with_a_warning():
    ramp = torch.linspace(0, 1, 64).expand(64, 64)
    for image, message in ((ramp[:20], "too small"), (ramp, "no kernel was found")):
        with pytest.warns(UserWarning, match=message):
            assert torch.equal(deblur(image), image)


@pytest.mark.parametrize(
    ("kernel", "kind", "size"),
    [
        (kernels.gaussian(None, 1.6), "gaussian", 1.6),
        (kernels.disk(3.5), "disk", 3.5),
        (kernels.motion(5, 30), "streak", 5),
    ],
)
def test_everyday_softness_is_named_and_mended(kernel, kind, size, caplog):
    observed, sharp = shaken(kernel, photograph(256))
    finding = find_blur(observed)
    assert (finding.outcome, finding.kind) == ("restored", kind)
    assert finding.size == pytest.approx(size, rel=0.2)
    assert finding.angle is None or finding.angle == pytest.approx(30, abs=8)
    with caplog.at_level(logging.INFO, "torchdr"):
        assert score(deblur(observed), sharp) > score(observed, sharp) + 2
    assert str(finding) in caplog.text


@pytest.mark.parametrize("name", ["brick", "grass", "page", "coffee", "text"])
@pytest.mark.filterwarnings("ignore:the image seems blurred")
def test_sharp_patterns_are_not_taken_for_blur(name):
    image = torch.tensor(np.atleast_3d(getattr(data, name)())[:190, :190]).permute(2, 0, 1) / 255
    assert torch.equal(deblur(image), image)


@pytest.mark.parametrize(("margins", "level"), [((12, 12, 12, 12), 1), ((0, 0, 30, 30), 0)])
def test_a_frame_changes_nothing(margins, level):
    observed, sharp = shaken()
    framed = torch.nn.functional.pad(observed, margins, value=level)
    with pytest.warns(UserWarning, match="padding"):
        result = deblur(framed)
    inside = torch.nn.functional.pad(result, [-each for each in margins])
    assert torch.equal(torch.nn.functional.pad(inside, margins, value=level), result)
    assert aligned_score(inside, sharp) > aligned_score(deblur(observed), sharp) - 0.5


@pytest.mark.parametrize("factor", [1, 2])
def test_what_a_kernel_leaves_of_a_window_s_spectrum(factor):
    noise = torch.randn(1024, 1024, generator=torch.Generator().manual_seed(0))
    blurred = torch.tensor(signal.fftconvolve(noise, SHAKE, "same"))
    before, after = (
        spectra.power(spectra.windows(spectra.reduced(each, factor)).flatten(0, 1)).mean(0)
        for each in (noise, blurred)
    )
    errors = (after / before / spectra.passed(SHAKE[None], factor)[0]).log().abs()
    assert errors.median() < 0.1


@pytest.mark.parametrize("sides", [(49, 49), (50, 300), (70, 65)])
@pytest.mark.filterwarnings("ignore:the image seems blurred")
def test_small_and_narrow_images(sides):
    scene = torch.tensor(data.camera()[100 : 106 + sides[0], 100 : 106 + sides[1]])[None] / 255
    observed = shaken(kernels.motion(7), scene)[0]
    assert deblur(observed).shape == observed.shape
    assert estimate_kernel(observed, varying=True).tensor.sum().item() == pytest.approx(25)
    assert max(estimate_kernel(observed, 3).shape) <= 3


def test_the_host_seldom_waits_for_the_device():
    observed = shaken()[0]
    deblur(observed)  # It makes its tables, on the host.
    assert Launches().of(lambda: deblur(observed)).reads <= 100


def test_a_large_image_is_estimated_where_its_edges_are(monkeypatch):
    monkeypatch.setattr(estimation, "_LARGEST_REGION", 192)
    scene = torch.full((1, 500, 600), 0.6)
    scene[:, 260:420, 390:550] = photograph()
    assert likeness(estimate_kernel(shaken(scene=scene)[0]), SHAKE) > 0.8


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".npy", ".tif", ".PNG"])
@pytest.mark.parametrize("kernel", [SHAKE, torch.ones(1, 1), torch.tensor([[0.25], [0], [0.75]])])
def test_a_saved_kernel_reads_back(tmp_path, suffix, kernel):
    path = tmp_path / f"k{suffix}"
    path.write_bytes(encode_kernel(kernel, path))
    torch.testing.assert_close(read_kernel(path), kernel, atol=1e-5, rtol=0)


def save_shaken(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray((255 * shaken(scene=photograph(128))[0][0]).round().byte().numpy()).save(path)
    return path


def test_the_command_saves_a_kernel_that_gives_the_same_result(tmp_path):
    source, kernel = save_shaken(tmp_path / "a.png"), tmp_path / "k.npy"
    command = ("deblur", source, "--noise", 0.01, "-o")
    assert (
        "a blur of free form"
        in torchdr(*command, tmp_path / "b.png", "--save-kernel", kernel).stdout
    )
    assert not torchdr(*command, tmp_path / "c.png", "--kernel", kernel).exit_code
    np.testing.assert_allclose(pixels(tmp_path / "b.png"), pixels(tmp_path / "c.png"), atol=1)
    refused = torchdr("deblur", source, "-o", tmp_path / "b.png", "--save-kernel", source)
    assert "would overwrite an input" in refused.stderr


def test_a_job_reports_saves_and_skips(tmp_path):
    source, out, folder = (tmp_path / name for name in ("in", "out", "kernels"))
    save_shaken(source / "sub/a.png")
    summary = deblur_files(source, out)
    reported = torch.tensor(json.loads(summary.report.read_text())["estimated_kernel"])
    assert json.loads(summary.report.read_text())["blur"]["outcome"] == "restored"
    assert deblur_files(source, out)[:3] == (0, 1, {})
    for expected in ((1, 0, {}), (0, 1, {})):
        assert deblur_files(source, out, save_kernel=folder)[:3] == expected
    torch.testing.assert_close(read_kernel(folder / "sub/a.png.csv"), reported)
    assert deblur_files(source, out, folder)[:3] == (1, 0, {})
    failed = deblur_files(source, tmp_path / "other", save_kernel=folder).failed
    assert "pass --overwrite" in failed[str(source / "sub/a.png")]


def test_a_cameras_smoothed_noise_is_not_sharpened():
    observed, sharp = shaken(scene=photograph(200))
    grain = signal.convolve(
        np.random.default_rng(0).normal(size=sharp.shape), [[[1, 1]] * 2], "same"
    )
    observed = observed + 0.006 * torch.tensor(grain).float()
    result, (details,) = deblur(observed, details=True)
    as_if_white = deblur(observed, details.finding.kernel, noise=0.004)
    assert details.noise > 0.006
    assert aligned_score(result, sharp) > aligned_score(as_if_white, sharp) + 0.3


def test_an_estimated_kernel_is_trusted_less_than_a_given_one():
    observed, sharp = shaken()
    blind, given = deblur(observed), deblur(observed, estimate_kernel(observed))
    assert blind.diff().abs().mean() < 0.99 * given.diff().abs().mean()
    assert aligned_score(blind, sharp) > aligned_score(given, sharp) - 0.5

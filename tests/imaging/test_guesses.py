"""Each guess acts, is recorded and has a switch, and none is made of clean data."""

import io
import math

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import special
from skimage import data, transform
from torch.nn.functional import pad

from tests.commands import torchdr
from tests.imaging.test_faults import GAUSSIAN, blurred, stars
from tests.pictures import blurred_cat, sharp_cat
from torchdr import deblur, kernels
from torchdr.imaging.guesses import ALL, SENTENCES

pytestmark = pytest.mark.filterwarnings("ignore:.*guesses= turns off")


def photograph():
    return blurred_cat(0.005, kernel=GAUSSIAN)[0]


def with_a_stuck_pixel():
    image = photograph()
    image[1, 30, 30] = 1
    return image


def as_jpeg():
    levels, file = (255 * blurred_cat(0.01, 160, kernel=GAUSSIAN)[0][1]).round(), io.BytesIO()
    Image.fromarray(levels.byte().numpy()).save(file, "JPEG", quality=70)
    return torch.tensor(np.array(Image.open(file))) / 255


def fine_stripes():
    return blurred(0.05 + 1.4 * (torch.arange(96) % 12 < 1).expand(1, 96, 96), noise=0.002)


FAULTY = {
    "background": lambda: (photograph(), pad(GAUSSIAN, [7] * 4) + 0.001),
    "channels": lambda: (photograph() * torch.tensor([1, 0.02, 1]).view(3, 1, 1), GAUSSIAN),
    "flux": lambda: (torch.poisson(blurred(stars(5.0, 300))), GAUSSIAN, "poisson"),
    "model": lambda: (torch.poisson(blurred(stars(50.0, 1e5))), GAUSSIAN),
    "stars": lambda: (torch.poisson(blurred(stars(50.0, 1e5))), GAUSSIAN, "tv"),
    "highlights": lambda: ((2 * photograph()).clamp_max(1), GAUSSIAN),
    "jpeg": lambda: (as_jpeg(), GAUSSIAN),
    "offset": lambda: (torch.poisson(blurred(400 * sharp_cat() ** 3)) + 500, GAUSSIAN, "poisson"),
    "padding": lambda: (pad(photograph(), [9] * 4), GAUSSIAN),
    "stuck": lambda: (with_a_stuck_pixel(), GAUSSIAN),
    "white": lambda: ((255 * fine_stripes()).round() / 255, GAUSSIAN, "tv", 0.002),
}


@pytest.mark.parametrize("name", SENTENCES)
def test_it_acts_is_recorded_and_can_be_turned_off(name):
    arguments = FAULTY[name]()
    with_it, (told,) = deblur(*arguments, details=True)
    without, (untold,) = deblur(*arguments, guesses=ALL - {name}, details=True)
    assert name in told.guesses
    assert name not in untold.guesses
    assert (with_it - without).abs().max() > 1e-3 * with_it.max()
    assert deblur(*arguments, guesses={name}, details=True)[1][0].guesses.keys() == {name}
    assert deblur(*arguments, guesses=False, details=True)[1][0].guesses == {}


@pytest.mark.parametrize("model", ["tv", "poisson", "smooth", "paper"])
def test_without_guesses_the_units_do_not_matter(model):
    image = pad((1.7 * with_a_stuck_pixel()[1:2, :40, :40]).clamp_max(1), [6] * 4)
    small, large = (deblur(a * image, GAUSSIAN, model, guesses=False) / a for a in (1, 4096))
    torch.testing.assert_close(small, large, atol=1e-4, rtol=0)


def airy(side, first_zero):
    r = np.hypot(*np.mgrid[:side, :side] - side // 2) * 3.8317 / first_zero + 1e-9
    return torch.tensor((special.j1(r) / r) ** 2).float()


def moffat(side, width, beta):
    r = np.hypot(*np.mgrid[:side, :side] - side // 2 + 0.2)
    return torch.tensor((1 + (r / width) ** 2) ** -beta).float()


def clean(kind, rng):
    """An image with no fault, and its kernel."""
    side = int(rng.choice([11, 15, 31]))
    kernel = [
        airy(side, rng.uniform(2, 6)),
        moffat(side, rng.uniform(1.5, 3), rng.uniform(1, 5)),
        kernels.gaussian(None, rng.uniform(0.7, 2.5)),
        kernels.motion(rng.uniform(4, 12), rng.choice([0, 30])),
    ][rng.integers(4)]
    if kind in ("photons", "stars"):
        scene = stars(10 ** rng.uniform(-2.5, 2.5), 10 ** rng.uniform(2, 5))
        discs = (torch.arange(96) // 16 % 2).outer(torch.arange(96) // 24 % 2)[None]
        scene = scene if kind == "stars" else (0.01 + discs) * 10 ** rng.uniform(-0.5, 3)
        counts = torch.poisson(blurred(scene, kernel / kernel.sum()).relu())
        return counts * rng.choice([1, 0.37, 1e-5]), kernel
    if kind == "bar code":
        bars = torch.tensor(rng.integers(0, 2, 32).repeat(3)).expand(1, 96, 96)
        scene = bars * rng.choice([0.8, 0.9]) + 0.1
    elif kind == "phantom":
        scene = torch.tensor(transform.resize(data.shepp_logan_phantom(), (160, 160)))[None]
    else:
        scene = torch.tensor(data.camera()[rng.integers(300) :, 150:][None, :96, :96]) / 300
    image = blurred(scene.float(), kernel / kernel.sum(), rng.choice([0, 0.002, 0.02]))
    return (255 * image.clamp(0, 1)).round() / 255, kernel


@pytest.mark.parametrize("kind", ["photons", "stars", "bar code", "phantom", "photograph"])
def test_no_fault_is_found_in_clean_data(kind):
    made = {}
    for seed in range(30):
        torch.manual_seed(seed)
        image, kernel = clean(kind, np.random.default_rng(seed))
        for model in ["tv", "poisson"][: 1 + (kind in ("photons", "stars"))]:
            (told,) = deblur(image, kernel, model, iterations=2, details=True)[1]
            made[seed, model] = told.guesses.keys() - {"flux", "stars", "white"}
    assert {key: each for key, each in made.items() if each} == {}


def test_a_guess_that_changes_data_is_warned_of_and_a_wrong_name_is_refused():
    with pytest.warns(UserWarning, match="1 pixels were taken for stuck.*'stuck'"):
        deblur(with_a_stuck_pixel(), GAUSSIAN)
    with pytest.raises(ValueError, match="no guess named 'stuk'; they are background"):
        deblur(photograph(), GAUSSIAN, guesses={"stuk"})


def test_one_pixel_below_zero_keeps_the_lower_bound_and_a_subtracted_sky_does_not():
    counts = torch.poisson(blurred(stars(50.0, 1e4)))
    counts[0, 5, 5] = -500
    for image, lower in ((counts, 0), (counts - 100, -math.inf)):
        assert deblur(image, GAUSSIAN, guesses=False, details=True)[1][0].bounds[0] == lower


def test_stars_take_more_steps_in_every_tile_and_get_no_rings():
    scene = torch.full((1, 64, 520), 160.0)
    scene[0, 32, 40] = 2e5
    image = blurred(scene, noise=4.0)
    quick, (told,) = deblur(image, GAUSSIAN, noise=4.0, details=True)
    assert told.iterations > 14
    assert (quick[..., 52:64] - 160).square().mean().sqrt() < 4
    assert (deblur(image, GAUSSIAN, noise=4.0, tile=200) - quick)[..., 60:].std() < 1


def test_the_command_tells_its_guesses_for_a_single_file_and_takes_their_switches(tmp_path):
    np.save(tmp_path / "a.npy", with_a_stuck_pixel())
    command = "deblur", tmp_path / "a.npy", "-k", "gaussian:1.5", "-o", tmp_path / "b.npy"
    assert "stuck" in (told := torchdr(*command).output)
    assert "bounds [0.0, None], offset 0" in told
    assert "stuck" in torchdr(*command, "--guesses", "stuck,jpeg").output
    for flags in (["--no-guesses"], ["--guesses", "jpeg"]):
        assert "stuck" not in torchdr(*command, *flags).output


def test_stuck_pixels_are_mended_alike_all_down_a_large_image():
    image = blurred(torch.linspace(0.2, 0.6, 8192).expand(1, 300, -1), noise=0.005)
    image[0, rows := [0, 254, 255, 256, 299], columns := [5, 99, 200, 300, 8191]] = 1
    result, (told,) = deblur(image, GAUSSIAN, iterations=1, details=True)
    assert told.guesses["stuck"].startswith("5 pixels")
    assert result[0, rows, columns].max() < 0.7

"""Write a small set of freely licensed images, for trying out `torchdr train`.

    python examples/make_training_images.py data

Some are dead leaves: random occluding shapes, whose statistics resemble photographs'. The others
come with scikit-image, PyWavelets and Matplotlib:

- public domain: astronaut (NASA), rocket (SpaceX), ascent (public-domain-image.com), and Grace
  Hopper (US Navy);
- CC0: camera (Lav Varshney), coffee (Rachel Michetti), cat (Stefan van der Walt), and brick, grass
  and gravel (CC0Textures);
- no known copyright restrictions: coins (Brooklyn Museum), immunohistochemistry and text.
"""

import argparse
from pathlib import Path

import numpy as np
import pywt.data
from matplotlib import cbook
from PIL import Image
from scipy import ndimage
from skimage import data


def photographs() -> dict[str, np.ndarray]:
    with cbook.get_sample_data("grace_hopper.jpg") as file:
        hopper = np.asarray(Image.open(file))
    scenes = {name: getattr(data, name)() for name in ("astronaut", "camera", "coffee", "rocket")}
    scenes |= {"hopper": hopper, "ascent": pywt.data.ascent().astype(np.uint8)}
    textures = ("brick", "grass", "gravel", "immunohistochemistry", "text")
    return (
        {f"scenes/{name}": image for name, image in scenes.items()}
        | {f"textures/{name}": getattr(data, name)() for name in textures}
        | {f"validation/{name}": getattr(data, name)() for name in ("cat", "coins")}
    )


def dead_leaves(rng: np.random.Generator, textures: list[np.ndarray], size: int) -> np.ndarray:
    """Ellipses and bars with a power law of sizes, shaded and textured, drawn at twice `size`."""
    side, smallest = 2 * size, np.exp(rng.uniform(np.log(4), np.log(30)))
    image = np.full((side, side), rng.random())
    slant = rng.choice([0, rng.uniform(0, np.pi)])
    for _ in range(int(0.5 * (side / smallest) ** 2)):
        radius = min(smallest / np.sqrt(1 - rng.random()), side / 3)
        aspect = np.exp(rng.exponential(0.5)).clip(max=8)
        top, left = rng.integers(0, side, 2)
        reach = int(1.5 * radius * aspect)
        window = np.s_[
            max(top - reach, 0) : min(top + reach, side),
            max(left - reach, 0) : min(left + reach, side),
        ]
        y, x = np.ogrid[window]
        angle = slant + np.pi / 2 * rng.integers(2) if rng.random() < 0.5 else rng.uniform(0, np.pi)
        u = (x - left) * np.cos(angle) + (y - top) * np.sin(angle)
        v = (y - top) * np.cos(angle) - (x - left) * np.sin(angle)
        long, short = np.abs(u) / (radius * aspect), np.abs(v) * aspect / radius
        inside = np.hypot(long, short) < 1 if rng.random() < 0.6 else np.maximum(long, short) < 1
        shade = (
            rng.beta(2, 2)
            + rng.normal(0, 0.06) * u / (radius * aspect)
            + rng.normal(0, 0.1) * short**2
        )
        if (kind := rng.random()) < 0.12:
            shade = shade + rng.uniform(0, 0.2) * np.sin(
                v * rng.uniform(0.15, 0.8) + u**2 * rng.normal(0, 1e-3)
            )
        elif kind < 0.6:
            texture = textures[rng.integers(len(textures))]
            rows, columns = (y + left) % len(texture), (x + top) % texture.shape[1]
            shade = shade + rng.uniform(0, 0.6) * texture[rows, columns]
        image[window] = np.where(inside, shade, image[window])
    image = (
        ndimage.gaussian_filter(image, rng.uniform(0.3, 1.3)).reshape(size, 2, size, 2).mean((1, 3))
    )
    return (255 * image.clip(0, 1)).round().astype(np.uint8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--leaves", type=int, default=100, help="how many dead-leaves images")
    options = parser.parse_args()
    images = photographs()
    grey = [
        np.atleast_3d(a).mean(2) / 255 for name, a in images.items() if "validation" not in name
    ]
    textures = [image - image.mean() for image in grey]
    rng = np.random.default_rng(0)
    images |= {f"leaves/{i:03}": dead_leaves(rng, textures, 256) for i in range(options.leaves)}
    for name, image in images.items():
        path = options.folder / f"{name}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(path)
    print(f"wrote {len(images)} images to {options.folder}")


if __name__ == "__main__":
    main()

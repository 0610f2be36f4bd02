"""Make blurred and sharp training pairs:  python examples/training_pairs.py FOLDER OUTPUT

OUTPUT/sharp and OUTPUT/blurred mirror FOLDER, at half its size. A second run skips what is done.
"""

import argparse
import zlib

import torch
from torch.nn.functional import avg_pool2d

from torchdr import kernels
from torchdr import operators as op
from torchdr.batch import process_files


def sharp(images):
    """Halving the size takes out most of a photograph's own blur and noise."""
    return avg_pool2d(images, 2)


def blurred(images):
    """Each image seeds its own blur, so its pair does not depend on its batch or on a restart."""
    results = []
    for image in sharp(images).split(1):
        generator = torch.Generator().manual_seed(zlib.crc32(image.cpu().numpy().tobytes()))
        length, angle = torch.rand(2, generator=generator).tolist()
        blur = op.Blur(kernels.motion(3 + 10 * length, 180 * angle))
        results.append(blur(image) + 0.01 * torch.randn(image.shape, generator=generator).to(image))
    return torch.cat(results).clamp(0, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("output")
    arguments = parser.parse_args()
    for function in (sharp, blurred):
        output = f"{arguments.output}/{function.__name__}"
        summary = process_files(arguments.folder, output, function, version=1)
        print(f"{output}: {summary.done} made, {summary.skipped} skipped, failed: {summary.failed}")

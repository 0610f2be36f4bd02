"""Denoise a dataset with a trained network:  python examples/apply_network.py FOLDER OUTPUT

Images of any size go through in tiles. After more training, a rerun notices the new weights.
"""

import argparse

from torch import nn

from torchdr import ReconstructionNet
from torchdr import operators as op
from torchdr.batch import process_files


class Denoiser(nn.Module):
    """A job passes images alone, so this supplies the operator. Each channel goes by itself."""

    def __init__(self, weights, noise):
        super().__init__()
        self.net, self.noise = ReconstructionNet.pretrained(weights=weights), noise

    def forward(self, images):
        planes = images.flatten(0, 1)[:, None]
        return self.net(planes, op.Identity(), planes.shape, noise=self.noise).view_as(images)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("output")
    parser.add_argument(
        "--weights", help="a checkpoint of torchdr train; by default the packaged one"
    )
    parser.add_argument("--noise", type=float, default=0.05, help="its deviation, with white as 1")
    arguments = parser.parse_args()
    network = Denoiser(arguments.weights, arguments.noise)
    settings = {"tile": 256, "overlap": 32, "version": arguments.noise}
    summary = process_files(arguments.folder, arguments.output, network, **settings)
    print(f"{summary.done} denoised, {summary.skipped} skipped, failed: {summary.failed}")

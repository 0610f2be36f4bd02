"""Deblur a torchvision dataset as it is loaded:  python examples/data_loader.py FOLDER

FOLDER has a subfolder of images for each class, as `ImageFolder` expects.
"""

import argparse

import torch
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from torchdr import kernels
from torchdr.batch import Deblur

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    # Deblur before resizing, since the kernel is in the pixels of the file.
    steps = [v2.ToImage(), v2.ToDtype(torch.float32, scale=True), Deblur(kernels.disk(2))]
    dataset = ImageFolder(parser.parse_args().folder, v2.Compose([*steps, v2.Resize((64, 64))]))
    for images, labels in DataLoader(dataset, batch_size=8, num_workers=2):
        print(f"a batch of shape {tuple(images.shape)}, with labels {labels.tolist()}")

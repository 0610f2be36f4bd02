"""Small inputs for jobs, written by each format's own library."""

import io
import tarfile
from pathlib import Path

import numpy as np
from PIL import Image


def levels(side=24, seed=0):
    return np.random.default_rng(seed).integers(1, 255, (side, side), dtype="u1")


def save(name, values=None, **options):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(levels() if values is None else values).save(path, **options)
    return path


def read(name):
    with Image.open(name) as image:
        return np.array(image)


def encoded(values, kind="png", **options):
    content = io.BytesIO()
    if kind == "npy":
        np.save(content, values)
    else:
        Image.fromarray(values).save(content, kind, **options)
    return content.getvalue()


def save_shard(name, members):
    with tarfile.open(name, "w:gz" if name.endswith("gz") else "w") as shard:
        for key, content in members.items():
            (member := tarfile.TarInfo(key)).size = len(content)
            shard.addfile(member, io.BytesIO(content))


def members_of(name):
    with tarfile.open(name) as shard:
        return {member.name: shard.extractfile(member).read() for member in shard}


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def negative(images):
    return 1 - images

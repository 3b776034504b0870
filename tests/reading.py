"""Reading a file, and writing it back with a constant in its gaps."""

from pathlib import Path

import torch

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import read_file
from mssr_torch.data.writers.filled import Filled


def read(path, labels=None, **options):
    return read_file(Path(path), ReadOptions(**options), labels)


def everything(collection):
    return collection.source.take(torch.arange(len(collection)))


def images_of(collection):
    return everything(collection).to_images().numpy()


def write_filled(collection, value=5.0):
    given = everything(collection).dense()
    mean = given.nan_to_num(value)
    results = torch.stack([mean, torch.full_like(given, 0.5), torch.zeros_like(given), mean - 0.8224, mean + 0.8224], 1)
    collection.writer.write(Path("out"), collection, Filled(results, collection.source))

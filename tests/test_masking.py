import numpy as np
import pytest
import torch
from simulate import scattered

from mssr_torch import Surfaces
from mssr_torch.data.masking import PATTERNS, MaskedSource, hide
from mssr_torch.selection.holdout import hide_points

IMAGES = np.random.default_rng(0).normal(size=(30, 16, 16))


def isolation(images):
    """How often the pixel beside a reading is missing."""
    seen = ~np.isnan(images)
    return (seen[..., :-1] & ~seen[..., 1:]).sum() / seen.sum()


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize(("share", "kept"), [(0.5, 128), (0.75, 64), (0.9, 25), (0.95, 12)])
def test_keeps_the_papers_count(pattern, share, kept):
    assert ((~np.isnan(hide(IMAGES, share, pattern))).sum((1, 2)) == kept).all()


@pytest.mark.parametrize("pattern", PATTERNS)
def test_depends_on_the_seed_and_not_on_the_batch(pattern):
    source = MaskedSource(Surfaces.from_images(IMAGES), 0.5, pattern, seed=3)
    pieces = torch.cat([source.take(rows).to_images() for rows in torch.arange(30).split(7)])
    np.testing.assert_array_equal(pieces, hide(IMAGES, 0.5, pattern, seed=3))
    assert not np.array_equal(pieces, hide(IMAGES, 0.5, pattern, seed=4), equal_nan=True)
    assert MaskedSource(scattered([10, 7]), 0.5, pattern).take(torch.arange(2)).counts.tolist() == [5, 3]


@pytest.mark.parametrize("pattern", PATTERNS)
def test_held_out_points_look_like_the_gaps(pattern):
    gappy = hide(IMAGES, 0.5, pattern)
    assert (isolation(gappy) < 0.25) == (pattern != "random")
    surfaces = Surfaces.from_images(gappy)
    hidden = surfaces.where(hide_points(surfaces, 0.2, torch.Generator().manual_seed(0)))
    assert (isolation(hidden.to_images().numpy()) < 0.5) == (pattern != "random")

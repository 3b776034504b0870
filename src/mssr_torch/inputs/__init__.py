"""The one way in: whatever a user passes as X becomes ``Data``, checked, and with the way back to its own form.

A file's reader builds an array, a frame or an xarray variable, and hands it to the same adapters and checks.
"""

from dataclasses import replace
from typing import Any

import pandas as pd

from mssr_torch.errors import InputError, warn_unused
from mssr_torch.inputs import channels, covariates, curves, loaders, sentinels
from mssr_torch.inputs.forms import Form, Layout, Reading
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.arrays import is_xarray

__all__ = ["Form", "Layout", "Reading", "read"]


def read(X: Any, how: Reading) -> Data:
    """X as ``Data``. It may be an array, a tensor, a table, an xarray object, a Dataset, ``Surfaces`` or ``Data``."""
    X = loaders.as_dataset(X, is_training=how.fitted is None)
    if isinstance(X, Data):  # its reader has checked the readings
        return replace(channels.read(X.with_errors_attached(), how), notes=[])
    data = curves.read(X, how, lambda plain: covariates.read(plain, how))
    if not len(data):
        raise InputError("X holds no surfaces")
    if how.sentinel is None:
        sentinels.check_for_sentinels(data, "X", "sentinel", not (is_xarray(X) or isinstance(X, pd.DataFrame)))
    warn_unused(*data.notes)
    return data

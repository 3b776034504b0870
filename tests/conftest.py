import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which are no part of the repository."""
    folder = os.environ.get("MSSR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set MSSR_DATA to the folder of public data sets")
    return Path(folder).resolve()


@pytest.fixture(params=["isotropic", "learned"])
def covariance(request):
    return request.param

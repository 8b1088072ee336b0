"""The releases' files, for the tests that hold today's code to them."""

import pytest

from chaos.releases import RELEASES, Unavailable

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.version)


def unpacked(release, folder, part="stepmeter"):
    """As `Release.unpack`, but it skips the test in a clone that lacks the release's commit."""
    try:
        return release.unpack(folder, part)
    except Unavailable as error:
        pytest.skip(str(error))

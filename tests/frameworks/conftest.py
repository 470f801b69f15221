import pytest

from tests.frameworks.ranks import Ranks


@pytest.fixture(scope="session")
def pools(tmp_path_factory):
    """Use it in the xdist group "ranks", so that one worker starts the processes."""
    pools = {size: Ranks(size, tmp_path_factory.mktemp("ranks")) for size in (2, 3)}
    yield pools
    for pool in pools.values():
        pool.close()

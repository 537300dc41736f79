import os
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("support")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def deployed(tmp_path):
    """Deploys a market, and ends its processes after the test."""
    from broker.harness import Site

    sites = []

    def make(market, **options):
        sites.append(Site(tmp_path, market, **options))
        return sites[-1]

    yield make
    for site in sites:
        site.close()


@pytest.fixture
def exchange():
    """A running broker for an operator, ann, bob and cy."""
    from broker.wire import Exchange

    with closing(Exchange("ann", "bob", "cy")) as running:
        yield running
        assert running.thread.is_alive()


def pytest_xdist_auto_num_workers():
    """One more than the cores, since the tests of deployments spend much of their time waiting."""
    return (os.cpu_count() or 1) + 1

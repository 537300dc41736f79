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

from contextlib import closing

import pytest
from broker.harness import Site
from broker.wire import Exchange


@pytest.fixture
def deployed(tmp_path):
    """Deploys a market, and ends its processes after the test."""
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
    with closing(Exchange("ann", "bob", "cy")) as running:
        yield running
        assert running.thread.is_alive()

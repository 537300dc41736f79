import pytest
from support import agent, battery, home, load, pv, scenario, utility

import gridbazaar


@pytest.fixture(scope="session")
def awkward_names():
    return [
        "=1+1",
        "007",
        "NA",
        "'=quoted",
        '-a, "b";@c',
        "../up",
        "Müller & 李 $x$ %{y}",
        "</script><script>window.ran=1</script>",
        "<img src=x onerror=window.ran=1>",
        '<a href="x">link</a>',
    ]


@pytest.fixture(scope="session")
def awkward(awkward_names):
    """A cleared run with awkward names, in the night on which the clocks go back."""
    time = {"step": "1h", "slots": 6, "start": "2025-10-26T00:00", "zone": "Europe/Berlin"}
    market = scenario(
        utility([0.1, 0.1, 0.2, 0.2, 0.4, 0.4], quadratic=0.01),
        agent("<b>store</b>", "storage", battery()),
        agent("<i>plant</i>", "generator", {"kind": "generator", "max": 2, "linear": 0.3}),
        home("solar", load(1), pv([0, 0, 1, 3, 1, 0])),
        *(home(name, load(1) | {"name": name}) for name in awkward_names),
        time=time,
    )
    market |= {"name": "<h2>=title", "description": "<script>window.ran=1</script>"}
    market["units"]["currency"] = "<b>$"
    return gridbazaar.run(market).require_converged()


@pytest.fixture(scope="session")
def plain():
    return gridbazaar.run(scenario(utility(), home("h", load([1, 2, 3, 4]))), "central")


@pytest.fixture(scope="session")
def failed():
    return gridbazaar.run(scenario(utility(), home("h", load([1, 200, 3, 4]))))

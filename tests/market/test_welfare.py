import pytest
from support import assert_balanced, home, load, paid_by, scenario, utility

import gridbazaar


@pytest.mark.parametrize("mode", ["mesa", "central"])
def test_the_price_is_the_marginal_cost(mode):
    market = scenario(utility(0.2, quadratic=0.01), home("h", load([1, 2, 3, 4])))
    result = gridbazaar.run(market, mode)
    assert_balanced(result)
    assert list(result.prices["price"]) == pytest.approx([0.22, 0.24, 0.26, 0.28], rel=1e-3)
    assert result.total_cost == pytest.approx(0.2 * 10 + 0.01 * 30)
    assert paid_by(result)["h"] == pytest.approx(2.6, rel=1e-3)

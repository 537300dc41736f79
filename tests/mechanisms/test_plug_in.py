import pytest
from support import home, load, scenario, utility

import gridbazaar
from gridbazaar import InputError, Mechanism


class Unbalanced(Mechanism):
    def clear(self, day):
        yield from day.post(0.0)
        return (yield from day.deliver())


class Forgetful(Mechanism):
    def clear(self, day):
        yield from day.find_equilibrium()


@pytest.mark.parametrize(
    ("mechanism", "message"),
    [
        (Unbalanced, r"do not balance yet.*test_plug_in.py, line"),
        (Forgetful, "should return what deliver"),
        ("welfair", "did you mean 'welfare'"),
        (3, "should be a name, module:Class or a Mechanism class"),
    ],
)
def test_a_mechanism_that_cannot_clear_is_refused(mechanism, message):
    with pytest.raises(InputError, match=message):
        gridbazaar.run(scenario(utility(), home("h", load(1)), mechanism=mechanism))


class Toll(gridbazaar.Charge):
    def amounts(self, meters):
        return 0.5


class Tolled(Mechanism):
    def charges(self):
        return [Toll()]


def test_a_mechanisms_charge_with_no_name_is_billed_under_that_of_its_class():
    bills = gridbazaar.run(scenario(utility(), home("h", load(1)), mechanism=Tolled)).bills
    assert bills.set_index("agent")["Toll"].to_dict() == {"utility": -0.5, "h": 0.5, "operator": 0}

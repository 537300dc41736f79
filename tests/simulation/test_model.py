"""The Mesa model, used as Mesa's users use one."""

import gc
import weakref

import mesa
import pytest
from support import battery, home, load, pv, scenario, utility

from gridbazaar import GridbazaarError, MarketModel, run

MARKET = scenario(
    utility(0.2, quadratic=0.01),
    home("flat", load([1, 2, 3, 4])),
    home("roof", load(1), pv(1), battery(0), strategy="self_consumption"),
)


def test_a_step_is_a_round_and_the_collector_has_a_row_for_each():
    model = MarketModel(MARKET, model_reporters={"homes": lambda model: len(model.agents) - 1})
    steps = 0
    while model.running:
        model.step()
        steps += 1
    model.step()
    rounds = model.datacollector.get_model_vars_dataframe()
    assert steps == len(rounds) == model.result().summary["rounds"]
    assert list(rounds["imbalance"]) == list(model.result().rounds["imbalance"])
    assert set(rounds["homes"]) == {2}
    assert rounds["price"].iloc[-1] == pytest.approx([0.22, 0.24, 0.26, 0.28], rel=1e-3)
    last = model.datacollector.get_agent_vars_dataframe().xs(steps).set_index("name")
    assert last.loc["flat", "bid"] == pytest.approx([1, 2, 3, 4])
    assert last.loc["flat", "paid"] == pytest.approx(2.6, rel=1e-3)


def test_agents_can_be_selected_grouped_and_asked():
    model = MarketModel(MARKET)
    assert model.agents.select(lambda agent: agent.type == "D").get("name") == ["roof"]
    assert model.agents.groupby("kind").count() == {"utility": 1, "household": 2}
    assert list(model.agent("roof").devices) == ["fixed_load", "pv", "battery"]
    model.run_model()
    assert model.agents.agg("paid", sum) == pytest.approx(0, abs=1e-9)
    assert model.agents.agg("cost", sum) == pytest.approx(0.2 * 10 + 0.01 * 30, rel=1e-5)


def test_a_subclass_can_add_agents_of_its_own():
    model = MarketModel(MARKET)
    mesa.Agent(model)
    assert sorted(model.agents.get("unique_id")) == [1, 2, 3, 4]


def test_there_is_no_result_while_it_runs():
    with pytest.raises(GridbazaarError, match="still running"):
        MarketModel(MARKET).result()


def test_a_market_that_cannot_open_is_not_running():
    model = MarketModel(MARKET, changes={"agents.flat.devices.fixed_load.power": 500})
    assert not model.running
    assert model.result().status == "infeasible"


def test_one_seed_fixes_the_scenario_and_mesas_generator():
    market = scenario(utility(), home("h", load({"uniform": [1, 2]})))

    def drawn(seed):
        model = MarketModel(market, seed=seed)
        return model.agent("h").devices["fixed_load"].power[0], model.rng.random()

    assert drawn(1) == drawn(1)
    assert all(one != other for one, other in zip(drawn(1), drawn(2), strict=True))


@pytest.mark.skipif(not hasattr(mesa, "batch_run"), reason="Mesa 4 has no batch_run")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_mesas_own_batch_run_drives_it():
    changes = [{"agents.utility.devices.grid.buy": buy} for buy in (0.1, 0.3)]
    grid = {"scenario": [MARKET], "changes": changes, "collect_agents": False}
    rows = mesa.batch_run(MarketModel, grid, display_progress=False)
    assert [row["RunId"] for row in rows] == [0, 1]
    assert all(row["imbalance"] < 1e-6 for row in rows)


def test_a_finished_model_is_freed():
    model = MarketModel(MARKET)
    model.run_model()
    remains = [weakref.ref(model), weakref.ref(model.agent("roof").strategy)]
    del model
    gc.collect()
    assert [remain() for remain in remains] == [None, None]


def test_run_plays_the_rounds_through_which_the_mesa_model_steps():
    model, seen = MarketModel("street"), []
    model.run_model()
    result = run("street", on_round=seen.append)
    assert seen == model.operator.rounds
    assert model.steps == len(seen) == result.summary["rounds"]

"""A run's cost is what the provider would bill."""

import pytest

from pacer_graph import Settings, create_graph
from tests.helpers import QUESTION, chat
from tests.scripted import trace

USAGE = {"prompt_tokens": 1000, "completion_tokens": 10, "total_tokens": 1010}
CASES = {
    "reasoning only in the total": ({"total_tokens": 1510}, None, "", 1000 * 2 + 510 * 10),
    "cached on the flex tier": ({"prompt_tokens_details": {"cached_tokens": 900}}, "flex", "", 200 + 900 + 100),
    "a cache write": ({"prompt_tokens_details": {"cache_write_tokens": 800}}, None, "", 400 + 800 * 2.5 + 100),
    "a priced write": (
        {"prompt_tokens_details": {"cache_write_tokens": 800}},
        "priority",
        "cache_write_price = 4",
        400 + 800 * 4 + 100,
    ),
}


@pytest.mark.parametrize("through_langchain", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_cost(server, tmp_path, monkeypatch, case, through_langchain):
    usage, server.service_tier, more, cost = CASES[case]
    server.script, server.last_usage = lambda request: trace("43"), USAGE | usage
    prices = f"[scripted]\ninput_price = 2\ncached_input_price = 1\noutput_price = 10\n{more}"
    (tmp_path / "models.toml").write_text(prices)
    monkeypatch.setenv("PACER_MODELS", str(tmp_path / "models.toml"))
    model = chat(server, stream_usage=True)
    graph = create_graph(model.with_retry() if through_langchain else model, Settings(method="majority", attempts=1))
    assert graph.invoke(QUESTION)["pacer"]["models"]["scripted"]["cost"] == pytest.approx(cost / 1e6)

"""How long a vote takes on a server that allows few streams and answers 429 above that. The server is no model."""

import time
from contextlib import closing

from langchain_openai import ChatOpenAI

from benchmarks.measure import print_table
from pacer_graph import Settings, create_graph
from tests.scripted import Http, trace
from tests.scripted_server import ScriptedServer

ATTEMPTS = 60
STREAMS_ALLOWED = 12
TOKENS = 20


def our_and_ideal_seconds(*, shares_requests: bool, attempt_seconds: float = 2.0) -> tuple[float, float]:
    """The time of a vote that must find the limit, and that of five plain calls in a row, one for each wave."""
    with closing(ScriptedServer()) as server:
        reply = trace("43", length=TOKENS, delay=attempt_seconds / TOKENS, per_event=1)
        server.script = lambda request: Http(429) if server.open + request.choice >= STREAMS_ALLOWED else reply
        model = ChatOpenAI(base_url=server.url, model="scripted", api_key="unused", n=None if shares_requests else 1)
        question = {"question": "What is 17 + 26?"}
        create_graph(model, Settings(method="majority", attempts=2)).invoke(question)  # loads what a first call needs
        graph, started = create_graph(model, Settings(method="majority", attempts=ATTEMPTS)), time.perf_counter()
        votes = graph.invoke(question)["pacer"]["votes"]
        ours, started = time.perf_counter() - started, time.perf_counter()
        if votes[0]["count"] != ATTEMPTS or (server.peak != STREAMS_ALLOWED and not shares_requests):
            raise RuntimeError(f"The votes were {votes}, and the server had at most {server.peak} streams open.")
        for _ in range(ATTEMPTS // STREAMS_ALLOWED):
            list(model.stream(question["question"]))
        return ours, time.perf_counter() - started


def main() -> None:
    def row(name: str, *, shares_requests: bool) -> list[str]:
        ours, ideal = our_and_ideal_seconds(shares_requests=shares_requests)
        return [name, *(f"{number:.2f}" for number in (ours, ideal, ours / ideal))]

    rows = [row("One for each attempt", shares_requests=False), row("Shared, a choice a stream", shares_requests=True)]
    title = f"{ATTEMPTS} attempts on a server that allows {STREAMS_ALLOWED} streams"
    print_table(title, ["Requests", "Seconds", "Ideal seconds", "Ratio"], rows)


if __name__ == "__main__":
    main()

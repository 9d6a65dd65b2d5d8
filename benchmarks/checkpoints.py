"""What one question at the paper's scale leaves in a SQLite checkpointer."""

import tempfile
from pathlib import Path

from langgraph.checkpoint.sqlite import SqliteSaver

from benchmarks.measure import print_table
from benchmarks.streaming import model
from benchmarks.token_server import token_server
from pacer_graph import Settings, create_graph


def row(url: str, keep_percent: float) -> list[object]:
    # State keeps the last 4,096 tokens of a trace, so longer traces would add nothing.
    settings = Settings(keep_percent=keep_percent, max_tokens=4608, review_tokens=4608, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        with SqliteSaver.from_conn_string(f"{folder}/run.db") as saver:
            graph = create_graph(model(url), settings, checkpointer=saver)
            report = graph.invoke({"question": "Q"}, {"configurable": {"thread_id": "1"}})["pacer"]
        size = sum(file.stat().st_size for file in Path(folder).iterdir())
    return [f"{keep_percent:g}", sum(trace["in_pool"] for trace in report["traces"]), f"{size / 1e6:.1f}"]


def main() -> None:
    with token_server() as url:
        print_table("256 attempts", ["keep_percent", "Pool", "MB"], (row(url, keep) for keep in (10, 20, 100)))

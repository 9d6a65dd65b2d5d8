"""One graph, many questions at once."""

import asyncio
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil
import pytest
from langchain_core.callbacks import AsyncCallbackHandler, BaseCallbackHandler
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.graph import START, MessagesState, StateGraph

from pacer_graph import Settings, background, create_graph
from tests.helpers import QUESTION, SMALL, chat, eventually, small_graph
from tests.scripted import Say, trace, words


@pytest.mark.parametrize(("questions", "asked", "allowed"), [(6, 50, 5), (1, 2, 2)])
def test_a_graphs_concurrency_bounds_its_connections_and_a_run_can_only_lower_it(server, questions, asked, allowed):
    gate, graph = threading.Event(), small_graph(server, model={"n": 1}, concurrency=5)
    server.script = lambda r: trace(r.prompt[0], hold=gate)
    batch = graph.abatch([{"question": f"{n}?"} for n in range(questions)], context={"concurrency": asked})
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(asyncio.run, batch)
        try:
            eventually(lambda: server.open >= allowed)
        finally:
            gate.set()
    assert ([out["answer"] for out in running.result()], server.peak) == (list("012345")[:questions], allowed)


def test_nothing_is_left_behind(server):
    async def tasks():
        return len(asyncio.all_tasks())

    def held():
        # The shared pools have a fixed size, and are kept for the next run.
        threads = [thread for thread in threading.enumerate() if not thread.name.startswith(("pacer-", "asyncio_"))]
        sockets = [c for c in psutil.Process().net_connections() if c.raddr and c.raddr.port == server.port]
        return len(threads), len(sockets), background.wait(tasks())

    graph, before = small_graph(server), held()
    server.script = lambda r: trace(
        "1", 1.0 if r.seed == 5 else 5.0, then="drop" if r.seed == 2 and not r.retry else None
    )
    assert len(graph.batch([QUESTION] * 5) + asyncio.run(graph.abatch([QUESTION] * 10))) == 15
    eventually(lambda: held() == before, seconds=10)


FORKING = f"""
import multiprocessing
from pacer_graph import Settings, create_graph
graph = create_graph(settings=Settings(**{SMALL}))
def answer(_):
    return graph.invoke({QUESTION})["answer"]
answer(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*pool.map(answer, range(2)), answer(0))
"""


def test_a_worker_forked_after_first_use(server):
    server.script = lambda r: trace("x+1" if r.seed % 2 else "1+x")
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["1+x"] * 3


def blocking(what, block):
    """The arguments of `create_graph` and the config, with one thing in them that calls `block`."""

    class Plain(BaseCallbackHandler):
        run_inline = what.startswith("inline")

    class Async(AsyncCallbackHandler):
        async def on_llm_new_token(self, *args, **kwargs):
            block("slow")

    if what in ("extract", "same"):
        return {what: block}, {}
    setattr(
        Plain, "on_chat_model_start" if what.endswith("start") else "on_llm_new_token", lambda *_, **__: block("slow")
    )
    return {}, {"callbacks": [Async() if what == "async handler" else Plain()]}


@pytest.mark.parametrize("what", ["extract", "same", "inline token", "inline start", "handler", "async handler"])
def test_a_question_that_blocks_stalls_no_other_even_on_its_own_graph(server, what):
    entered, released = threading.Event(), threading.Event()

    def block(text, *_):
        if "slow" in text:
            entered.set()
            released.wait()
        return text

    server.script = lambda r: trace(f"slow{r.seed}" if "slow" in r.prompt else "1")
    functions, config = blocking(what, block)
    graph = create_graph(chat(server), Settings(**SMALL, concurrency=4), **functions)
    with ThreadPoolExecutor(9) as threads:
        try:
            slow = [threads.submit(graph.invoke, {"question": "slow"}, config) for _ in range(8)]
            assert entered.wait(30)
            assert threads.submit(graph.invoke, QUESTION).result(60)["answer"]
        finally:
            released.set()
        assert all(run.result()["answer"] for run in slow)


def test_a_handler_that_raises_on_purpose_still_stops_the_run(server):
    class Stop(BaseCallbackHandler):
        raise_error = True

        def on_llm_new_token(self, *args, **kwargs):
            raise LookupError("enough")

    server.script = lambda r: trace("1", then="hang")
    with pytest.raises(LookupError, match="enough"):
        small_graph(server).invoke(QUESTION, {"callbacks": [Stop()]})


def test_a_long_thread_takes_at_most_three_times_the_room_of_a_plain_chat(server, tmp_path):
    chance, thread, sizes = random.Random(0), {"configurable": {"thread_id": "1"}}, []

    def text():
        return " ".join(f"{chance.getrandbits(24):x}" for _ in range(150))

    server.script = lambda r: Say(words(text() + r" \boxed{1}"), per_event=200)
    plain = StateGraph(MessagesState).add_node("say", lambda _: {"messages": [("ai", text())]}).add_edge(START, "say")
    for number, build in enumerate([plain.compile, partial(small_graph, server, attempts=1, warmup=1)]):
        with SqliteSaver.from_conn_string(str(tmp_path / str(number))) as saver:
            graph = build(checkpointer=saver)
            for _ in range(40):
                graph.invoke({"messages": [("user", text())]}, thread)
            sizes.append(saver.conn.execute("PRAGMA page_count").fetchone()[0])
            assert len(saver.get(thread)["channel_values"]["messages"]) == 80
            halfway = list(graph.get_state_history(thread, limit=4))[-1]
            assert len(graph.invoke(None, halfway.config)["messages"]) in (78, 80)
    assert len(server.requests[-1].body["messages"]) == 79
    assert sizes[1] < 3 * sizes[0]


LOOKING = """
import gc, threading, time
from pacer_graph import background

class Garbage:
    def __del__(self):
        time.sleep(0)  # lets another thread run, as any finalizer may

def churn():
    while True:
        (thread := threading.Thread(target=int)).start()
        thread.join()

for _ in range(4):
    threading.Thread(target=churn, daemon=True).start()
gc.set_threshold(2)
for _ in range(3000):
    garbage = Garbage()
    garbage.cycle, garbage = garbage, None
    background._main_thread_interrupt()
print("done")
"""


def test_looking_for_ctrl_c_cannot_deadlock_with_threads_that_come_and_go():
    assert (
        subprocess.run([sys.executable, "-c", LOOKING], capture_output=True, text=True, timeout=60).stdout == "done\n"
    )

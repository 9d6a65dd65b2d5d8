"""An agent that looks up prices with a tool, and then has PACER, as a subgraph, work out the answer.

PACER_BASE_URL and PACER_MODEL name a model that calls tools. Run this file, or open it in LangGraph Studio:

    cd examples && langgraph dev
"""

import os

from langchain_core.tools import tool
from langchain_openai import ChatOpenAI
from langgraph.graph import END, START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, tools_condition

from pacer_graph import Settings, create_graph


@tool
def price_list() -> str:
    """Look up what each item in the shop costs."""
    return "A mug costs 7, a plate 11 and a bowl 9."


model = ChatOpenAI(
    base_url=os.environ.get("PACER_BASE_URL", "http://localhost:8000/v1"),
    model=os.environ["PACER_MODEL"],
    api_key=os.environ.get("PACER_API_KEY", "unused"),
    temperature=0.6,
)
# Small enough for a laptop. With a reasoning model on a GPU, start from Settings.adaptive().
settings = Settings(attempts=6, warmup=3, keep_percent=50, window=32, max_tokens=300, review_tokens=300)


def look_up(state: MessagesState) -> dict:
    """The model may call a tool. Any answer of its own is dropped, because PACER gives one."""
    reply = model.bind_tools([price_list]).invoke(state["messages"], max_tokens=300)
    return {"messages": [reply] if reply.tool_calls else []}


def build(**options):
    pacer = create_graph(model, settings, **options)
    agent = StateGraph(MessagesState, context_schema=pacer.context_schema)  # so that Studio shows PACER's form
    agent.add_node("look_up", look_up)
    agent.add_node("tools", ToolNode([price_list]))
    agent.add_node("think", pacer)
    agent.add_edge(START, "look_up")
    agent.add_conditional_edges("look_up", tools_condition, {"tools": "tools", END: "think"})
    agent.add_edge("tools", "think")
    return agent.compile()


graph = build()
pausing = build(interrupt_before=["review"])

if __name__ == "__main__":
    out = graph.invoke({"messages": [("user", "Look at the price list. What do 3 mugs and 2 plates cost?")]})
    for message in out["messages"]:
        message.pretty_print()

"""PACER as a tool. The agent's own model must be served with tool calling on."""

import os

from langchain_openai import ChatOpenAI
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, tools_condition

from pacer_graph import Settings, create_tool

model = ChatOpenAI(
    base_url=os.environ.get("PACER_BASE_URL", "http://localhost:8000/v1"),
    model=os.environ["PACER_MODEL"],
    api_key=os.environ.get("PACER_API_KEY", "unused"),
)
tools = [create_tool(model, Settings.adaptive(attempts=32))]


def decide(state: MessagesState) -> dict:
    return {"messages": [model.bind_tools(tools).invoke(state["messages"])]}


builder = StateGraph(MessagesState)
builder.add_node("decide", decide)
builder.add_node("tools", ToolNode(tools))
builder.add_edge(START, "decide")
builder.add_conditional_edges("decide", tools_condition)
builder.add_edge("tools", "decide")

out = builder.compile().invoke({"messages": [("user", "How many primes are there below 100?")]})
print(out["messages"][-1].text)

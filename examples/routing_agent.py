"""PACER as a subgraph: an agent sends questions with numbers to it, and answers the rest itself."""

import os

from langchain_openai import ChatOpenAI
from langgraph.graph import START, MessagesState, StateGraph

from pacer_graph import Settings, create_graph

model = ChatOpenAI(
    base_url=os.environ.get("PACER_BASE_URL", "http://localhost:8000/v1"),
    model=os.environ["PACER_MODEL"],
    api_key=os.environ.get("PACER_API_KEY", "unused"),
    temperature=0.6,
)
# Small enough for a laptop. With a reasoning model on a GPU, start from Settings.adaptive().
settings = Settings(attempts=6, warmup=3, keep_percent=50, window=32, max_tokens=200, review_tokens=100)


def route(state: MessagesState) -> str:
    return "think" if any(map(str.isdigit, state["messages"][-1].text)) else "chat"


def chat(state: MessagesState) -> dict:
    return {"messages": [model.invoke(state["messages"], max_tokens=60)]}


builder = StateGraph(MessagesState)
builder.add_node("think", create_graph(model, settings))
builder.add_node("chat", chat)
builder.add_conditional_edges(START, route, ["think", "chat"])
agent = builder.compile()

for question in ("Hello!", "What is 17 + 26?"):
    reply = agent.invoke({"messages": [("user", question)]})["messages"][-1]
    print(f"> {question}\n{reply.text}\n")

"""The models that a run asks.

`base.py` is all that the engine knows of them, and `team.py` makes them. A live model's request is a `Call`, which
passes its server's `Gate` and fills a `Transcript`. `openai/` and `langchain/` are the two ways to send one.
"""

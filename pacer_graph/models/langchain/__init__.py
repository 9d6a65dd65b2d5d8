"""Any LangChain chat model, streamed through its own methods."""

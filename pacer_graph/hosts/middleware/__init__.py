"""PACER as a middleware of LangChain's agents. Only this package needs `langchain`."""

"""Which kind of `Model` stands for what the user gave."""

from langchain_core.runnables import Runnable

from pacer_graph.errors import InputError
from pacer_graph.models.base import Model
from pacer_graph.models.langchain.model import LangChainModel
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.from_chat_model import connection_of
from pacer_graph.models.openai.model import OpenAIModel


def model_of(given: object, concurrency: int) -> Model:
    """A plain `ChatOpenAI` takes the fast path, and any other chat model goes through LangChain."""
    if isinstance(given, Model):
        return given
    if given is None:
        return OpenAIModel(Connection.from_environment(), concurrency)
    if not isinstance(given, Runnable):
        raise InputError(f"model must be a LangChain chat model, such as ChatOpenAI, not {type(given).__name__}.")
    through_langchain = LangChainModel(given, concurrency)
    connection = connection_of(given)
    return through_langchain if connection is None else OpenAIModel(connection, concurrency, through_langchain)

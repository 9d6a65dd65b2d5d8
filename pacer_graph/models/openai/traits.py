"""What each kind of server is known to do. Anything else is learnt from its refusals: see `adapter.py`."""

from typing import NamedTuple

from pacer_graph.records import ServerKind


class Traits(NamedTuple):
    obeys_limit: bool = False
    reads_only_max_tokens: bool = False
    """Whether it ignores `max_completion_tokens`."""
    enforces_schemas: bool = False
    may_cut_prompts: bool = False
    """Whether it may drop the start of a long prompt, where others refuse it."""
    takes_template_arguments: bool = False
    """Whether it knows `chat_template_kwargs`, through which thinking is turned off."""
    takes_ignore_eos: bool = False
    takes_n: bool = True
    """Whether to try asking for several choices in one request."""
    counts_each_choice: bool = False
    """Whether a usage event follows each choice, where others send one for all of them."""
    caches_by_slot: bool = False
    """Whether a prompt stays only in the slot that read it, so that no request finds it until that one has ended."""


_ENGINE = Traits(obeys_limit=True, enforces_schemas=True, takes_template_arguments=True)

TRAITS: dict[ServerKind, Traits] = {
    "vllm": _ENGINE._replace(takes_ignore_eos=True),
    "llamacpp": _ENGINE._replace(takes_ignore_eos=True, counts_each_choice=True, caches_by_slot=True),
    "sglang": _ENGINE,
    "ollama": Traits(reads_only_max_tokens=True, enforces_schemas=True, may_cut_prompts=True, takes_n=False),
    "deepseek": Traits(reads_only_max_tokens=True, takes_n=False),
    "openrouter": Traits(reads_only_max_tokens=True),
    "other": Traits(may_cut_prompts=True),
}

"""What a run has spent, by phase and by model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from pacer_graph.method.recipe import Recipe
from pacer_graph.records import Completion, ModelUsage, Prices, Review, Tokens, Trace, Verdict


class Spent(NamedTuple):
    phase: Literal["warmup", "online", "review", "packet"]
    model: str
    requests: int
    prompt_tokens: int
    cached_tokens: int
    cache_write_tokens: int
    tokens: int
    is_estimated: bool = False


def all_spent(
    recipe: Recipe,
    traces: Sequence[Trace],
    prompt_size: int,
    reviews: Sequence[Review] = (),
    verdicts: Iterable[Verdict] = (),
    rewrite: Completion | None = None,
) -> Iterator[Spent]:
    """An escalation and a `rewrite` of the reply count with the reviews, and the groupings of prose as the packet.

    `prompt_size` is an estimate, for a model that did not count its prompt.
    """
    first = recipe.voters[0].name
    # A cancelled stream may get no usage event, but every attempt of a model has the same prompt.
    known: dict[str, int] = {}
    traces = [trace for trace in traces if trace["requests"] or trace["tokens"]]
    for trace in traces:
        known[recipe.maker_of(trace)] = max(known.get(recipe.maker_of(trace), 0), _counted_prompt(trace))
    for trace in traces:
        model, phase = recipe.maker_of(trace), trace["phase"]
        requests = max(0, trace["requests"] - trace.get("shares_request", False))
        each = _counted_prompt(trace) or known[model] or trace["prompt_tokens"]
        prompt = requests and requests * (each or prompt_size)
        is_estimated = "usage_is_estimated" in trace or not known[model]
        counted = requests, prompt, trace.get("cached_tokens", 0), trace.get("cache_write_tokens", 0), trace["tokens"]
        yield Spent("review" if phase == "escalation" else phase, model, *counted, is_estimated)
    for one in (*reviews, *verdicts):
        requests = int(bool(one["tokens"] or one["prompt_tokens"]))
        of_cache = one.get("cached_tokens", 0), one.get("cache_write_tokens", 0)
        counted = requests, one["prompt_tokens"], *of_cache, one["tokens"]
        yield Spent("review" if "attempt" in one else "packet", one.get("model", first), *counted)
    if rewrite:
        prompt, tokens = rewrite.prompt_tokens * rewrite.requests, rewrite.lost_tokens + rewrite.tokens
        of_cache = rewrite.cached_tokens, rewrite.cache_write_tokens
        yield Spent("review", rewrite.model or first, rewrite.requests, prompt, *of_cache, tokens)


def _counted_prompt(trace: Trace) -> int:
    return 0 if "usage_is_estimated" in trace else trace["prompt_tokens"]


def by_phase(spent: Sequence[Spent]) -> Tokens:
    def of(phase: str) -> int:
        return sum(one.tokens for one in spent if one.phase == phase)

    return {
        "warmup": of("warmup"),
        "online": of("online"),
        "review": of("review"),
        "packet": of("packet"),
        "total": sum(one.tokens for one in spent),
        "prompt": sum(one.prompt_tokens for one in spent),
    }


def by_model(spent: Sequence[Spent], prices: Mapping[str, Prices | None]) -> dict[str, ModelUsage]:
    """`prices` has every model of the run, asked or not."""
    usages: dict[str, ModelUsage] = {}
    for name in dict.fromkeys([*prices, *(one.model for one in spent)]):
        own = [one for one in spent if one.model == name]
        usages[name] = usage = ModelUsage(
            requests=sum(one.requests for one in own),
            prompt_tokens=sum(one.prompt_tokens for one in own),
            cached_prompt_tokens=sum(one.cached_tokens for one in own),
            generated_tokens=sum(one.tokens for one in own),
        )
        if any(one.is_estimated for one in own):
            usage["estimated"] = True
        if written := sum(one.cache_write_tokens for one in own):
            usage["cache_write_tokens"] = written
        if price := prices.get(name):
            counts = usage["prompt_tokens"], usage["cached_prompt_tokens"], written, usage["generated_tokens"]
            usage["cost"] = price.cost(*counts)
    return usages


def total_cost(spent: Iterable[Spent], prices: Mapping[str, Prices | None]) -> float:
    """Of those models that have prices."""
    return sum(
        price.cost(one.prompt_tokens, one.cached_tokens, one.cache_write_tokens, one.tokens)
        for one in spent
        if (price := prices.get(one.model))
    )

"""What a run has spent: by phase, and by model."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from pacer_graph.engine.final_reply import FinalReply
from pacer_graph.engine.run import Run
from pacer_graph.records import ModelUsage, Review, Tokens, Trace, Verdict


class Spent(NamedTuple):
    phase: Literal["warmup", "online", "review", "packet"]
    model: str
    requests: int
    prompt_tokens: int
    cached_tokens: int
    tokens: int
    is_estimated: bool = False


def all_spent(
    run: Run, traces: Sequence[Trace], reviews: Sequence[Review], reply: FinalReply | None
) -> Iterator[Spent]:
    """An escalation and a clean reply count with the reviews, and the groupings of prose as the packet."""
    first = run.voters[0].name
    # A cancelled stream may get no usage event, but every attempt of a model has the same prompt.
    known: dict[str, int] = {}
    traces = [trace for trace in traces if trace["requests"] or trace["tokens"]]
    for trace in traces:
        known[run.maker_of(trace)] = max(known.get(run.maker_of(trace), 0), _counted_prompt(trace))
    for trace in traces:
        model, phase = run.maker_of(trace), trace["phase"]
        requests = max(0, trace["requests"] - trace.get("shares_request", False))
        each = _counted_prompt(trace) or known[model] or trace["prompt_tokens"]
        prompt = requests and requests * (each or run.prompt_size)
        is_estimated = "usage_is_estimated" in trace or not known[model]
        counted = requests, prompt, trace.get("cached_tokens", 0), trace["tokens"]
        yield Spent("review" if phase == "escalation" else phase, model, *counted, is_estimated)
    for one in (*reviews, *_verdicts(run, traces, reviews, reply)):
        requests = int(bool(one["tokens"] or one["prompt_tokens"]))
        counted = requests, one["prompt_tokens"], one.get("cached_tokens", 0), one["tokens"]
        yield Spent("review" if "attempt" in one else "packet", one.get("model", first), *counted)
    if reply and (said := reply.rewrite):
        prompt, tokens = said.prompt_tokens * said.requests, said.lost_tokens + said.tokens
        yield Spent("review", said.model or first, said.requests, prompt, said.cached_tokens, tokens)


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


def by_model(run: Run, spent: Sequence[Spent]) -> dict[str, ModelUsage]:
    prices = {one.name: one.model.prices for one in filter(None, [*run.voters, run.escalation, run.reviewer])}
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
        if price := prices.get(name):
            usage["cost"] = price.cost(usage["prompt_tokens"], usage["cached_prompt_tokens"], usage["generated_tokens"])
    return usages


def _verdicts(run: Run, traces: Sequence[Trace], reviews: Sequence[Review], reply: FinalReply | None) -> list[Verdict]:
    """Each grouping of prose that the run paid for, once. Earlier steps stored theirs, and the judge has the rest."""
    stored = [verdict for ended in (*traces, *reviews) for verdict in ended.get("verdicts", ())]
    said = [*(trace["answer"] or "" for trace in traces), *(review["revised_answer"] for review in reviews)]
    fresh = [*(reply.verdicts if reply else ()), *run.judge.spent_on(said)]
    return list({verdict["reply"]: verdict for verdict in (*stored, *fresh)}.values())

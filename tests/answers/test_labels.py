"""The label that a reply commits to, wherever it stands, and no label that it only mentions."""

import pytest

from pacer_graph.answers.labels import LabelAnswer
from tests.answers.reading import is_doubted, read

TEAMS = LabelAnswer(["billing", "tech_support", "sales"])


@pytest.mark.parametrize(
    "reply",
    [
        "billing\n\nThe customer was charged twice.",
        "**Billing**\nThis is not about sales.",
        "# Billing\nThe sales team has no part in a double charge.",
        "billing - the card was charged twice",
        "Billing. The card was charged twice.",
        "billing (a double charge)",
        "Billing, because the card was charged twice.",
        "Billing: the card was charged twice.",
        "LABEL: billing EXPLANATION: a double charge",
        "Label: billing | Reason: a double charge",
        "Reason: a double charge. Label: billing",
        "Label: billing, not sales",
        "Label: [billing]",
        "Label:\nbilling\nReason: the next best would be sales.",
        "Label: billing\nThis category is for charges and refunds.",
        "Label: billing\nAlternative label: sales",
        "Primary category: billing\nRelated category: sales",
        "Correct label: billing\nCurrent label: sales",
        '{"category": "billing", "sub_category": "sales"}',
        "It is not an order, so the category is billing.",
        "I would classify this as billing.",
        "The card was charged twice.\nIntent: billing",
        "- **Department:** Billing\n- **Urgency:** high",
        "Ruled out: sales\nRoute to: billing",
        "## Team\nbilling\n## Why\nA double charge.",
        "Label: billing\nReason for this label: a double charge",
        "#### Analysis\nA double charge.\n\nbilling",
        "Category - billing\nWait times are long, as sales said.",
        "The intent is billing.",
        "<intent>billing</intent>",
        '{"label": "billing", "confidence": 0.9}',
        '{"reason": "charged twice", "category": "billing"}',
        '{"intent": "billing", "runner_up": "sales"}',
        '{"result": {"predictedLabel": "Billing"}}',
        '{"labels": ["billing"]}',
        'Here: {"label": "billing", "confidence": 0.9}',
        "{'confidence': 0.9, 'label': 'billing'}",
        r"\boxed{\text{Label: billing}}",
    ],
)
def test_a_label_that_is_committed_to(reply):
    assert read(TEAMS, reply) == "billing"


@pytest.mark.parametrize(
    "reply",
    [
        "It is not billing.",
        "Billing is not the issue here.",
        "billing or sales",
        "billing, sales",
        "billing\nsales\ntech_support",
        "billing\n\nActually, this is for the sales team.",
        "billing: no\nsales: yes",
        "Billing? No.",
        "Billing, however, does not fit.",
        "Billing - not this one.",
        "Label: not billing",
        "Label: billing or sales",
        "Label: billing (or maybe sales)",
        "Label: billing. No wait, it is sales.",
        "Label: billing\nWait, the label is refund.",
        "Label: refund\nTopic: billing",
        "Ruled out: billing",
        "Wrong label: billing",
        "Options: billing, sales",
        "Topic: billing\nTeam: sales",
        "I don't think the label is billing.",
        '{"label": "refund", "topic": "billing"}',
        '{"label": null, "topic": "billing"}',
        '{"not": "billing"}',
        '{"label": ["billing", "sales"]}',
        '{"billing": 0.1, "sales": 0.9}',
        r"\boxed{billing} or \boxed{sales}",
        r"It is not \boxed{billing}.",
        r"\boxed{billing}. No, that's wrong.",
    ],
)
def test_a_label_that_is_only_mentioned_is_no_answer(reply):
    assert read(TEAMS, reply) is None


@pytest.mark.parametrize(
    ("labels", "reply", "label"),
    [
        (["yes", "no"], "Yes\n\nThere is no doubt about it.", "yes"),
        (["yes", "no"], "No, he was abroad.", "no"),
        (["yes", "no"], "No one can tell.", None),
        (["spam", "not spam"], "Verdict: not spam", "not spam"),
        (["spam", "not spam"], "Label: spam. No wait, not spam.", None),
        (["1", "2"], '{"label": 2, "confidence": 1}', "2"),
        (["food", "food, drink"], "Label: food, drink", "food, drink"),
    ],
)
def test_labels_that_are_common_words(labels, reply, label):
    assert read(LabelAnswer(labels), reply) == label


@pytest.mark.parametrize(
    ("reply", "label", "doubted"),
    [
        (r"\boxed{escalate}. If they had a receipt it would be \boxed{refund}.", None, False),
        (r"I would not answer \boxed{refund}.", None, False),
        (r"\boxed{refund (not approved)}", None, False),
        (r"\boxed{refund: false}", None, False),
        (r"\boxed{Requested: refund}", None, False),
        (r"\boxed{Label: refund, denied}", None, False),
        ("Requested action: refund\nThe order is too old.", "refund", True),
        ("The order is not eligible.\nRequested action: refund", "refund", True),
        ("Refund\nThe order is too old, so it is not eligible.", "refund", True),
        (r"If they had a receipt it would be \boxed{refund}.", "refund", True),
        ("Topic: escalate\nLabel: refund", "refund", False),
        ("It came broken.\nDecision: refund", "refund", False),
        ('{"decision": "no refund"}', "no_refund", False),
        ("Refund\nIt came broken.", "refund", False),
        (r"\boxed{refund}, as it came broken. So \boxed{Refund}", "refund", False),
        (r"It is not eligible, so no refund \boxed{no\_refund}", "no_refund", False),
        (r"<think>\boxed{refund}</think>It is not eligible: \boxed{escalate}", "escalate", True),
    ],
)
def test_a_label_that_may_not_be_meant_gives_a_doubt_or_no_answer(reply, label, doubted):
    kind = LabelAnswer(["refund", "no_refund", "escalate"])
    assert (read(kind, reply), is_doubted(kind, reply)) == (label, doubted)

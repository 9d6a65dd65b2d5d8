"""An audit's folder and the guard's kept votes, as each release wrote them."""

import shutil

import pytest

from tests.audit.conftest import LABELS, outcomes, summary
from tests.helpers import ROOT


@pytest.fixture(params=sorted(ROOT.glob("tests/stored/*/audit")), ids=lambda path: path.parent.name)
def stored(request):
    return request.param.parent


def test_an_audit_goes_on_with_its_replies_and_labels(stored, audit, servers):
    shutil.copytree(stored / "audit", "out")
    shutil.copy(stored / "log.jsonl", ".")
    labelled = LABELS.read_bytes()
    assert (audit("--voters=flash").status, servers[1].requests, LABELS.read_bytes()) == (0, [], labelled)
    assert outcomes(summary()["tools"]["refund"]) == [3, 2, 0, 0, 1]


def test_kept_votes_are_audited_and_shown(stored, pacer):
    assert pacer("audit", stored / "runs", "--out=out").status == 0
    assert outcomes(summary()["tools"]["refund"]) == [2, 0, 0, 0, 2]
    assert pacer("report", next((stored / "runs").iterdir()), "--out=vote.html").status == 0

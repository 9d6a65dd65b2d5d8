"""The words with which a reply takes back an answer that it has just given."""

import re

_ADMISSION = (
    r"(?:no\W{1,4}wait|wait\W{1,4}no(?! \w)|scratch that|correction(?=:)|my (?:mistake|bad|error)|oops"
    r"|hmm+\W{1,4}no(?! \w)|I(?:'ve| have)? (?:apologi[sz]e for (?:the|my) (?:mistake|error)|slipped|erred"
    r"|was wrong|mis(?:read|counted|calculated)|made an? (?:\w+ )?(?:mistake|error|slip))"
    r"|(?:that|this|which)(?:(?: is|'s| was) (?:wrong|incorrect|a mistake|not (?:right|correct))"
    r"|(?: isn't| can't be| cannot be) (?:right|correct))(?! \w))"
)
_DOUBT = (
    r"(?:wait(?! (?:time|list|for|until))|hold on"
    r"|actually|sorry|on (?:second thoughts?|reflection)|let me (?:re|double.)(?:check|consider|do|compute|calculate))"
)
_AT_ONCE = re.compile(rf"\W{{0,20}}(?:(?:{_DOUBT}|oh|hmm+|but|no)\W{{1,4}}){{0,4}}{_ADMISSION}\b", re.IGNORECASE)
SECOND_THOUGHT = re.compile(rf"(?:^|[^\w ] ?|\bbut )(?:{_ADMISSION}|{_DOUBT})\b", re.IGNORECASE)
# It opens a sentence or draws a conclusion, unlike the one in "for n = 2 the answer is 3".
_NEW_ANSWER = re.compile(
    rf"(?:[.!?]\s+|\n|\b(?:{_DOUBT}|{_ADMISSION}|so|thus|therefore|but|no)\W{{1,4}})"
    r"(?P<statement>\**(?:(?:the|my) )?(?:(?:correct|right|final) )?(?:answer|option)\b)",
    re.IGNORECASE,
)
_CLOSING_VALUE = re.compile(
    r"\b(?i:it(?: is|'s| should be)|the (?:correct |right )?(?:result|value|total) is) "
    r"(?P<value>[-\d$(*A-Z]\S*(?: \w+)?)\W*\Z"
)


def is_withdrawn(after: str) -> bool:
    """Whether the text after an answer begins by calling it wrong."""
    return bool(_AT_ONCE.match(after))


def replacement(answer: str, after: str) -> str:
    """From the text after an answer, the part that states one anew after a second thought. Else nothing."""
    doubt = SECOND_THOUGHT.search(after) or re.match(r"\W*but (?=the (?:correct|right) )", after)
    anew = doubt and _NEW_ANSWER.search(after, doubt.start())
    if anew:
        return after[anew.start("statement") :]
    # Other words than "answer" may also end a mere check, so they count only once the first answer is called wrong.
    is_denied = is_withdrawn(after) or re.search(rf", not \$?{re.escape(answer)}\$?[.!]\s", after)
    if doubt and is_denied and (closing := _CLOSING_VALUE.search(after, doubt.end())):
        return f"The answer is {closing['value']}"
    bare = doubt and re.match(
        r"(?:\W{1,4}(?:no|wait|actually))*\W{1,4}(?:it(?: is|'s| should be)|I meant?|make that) (?=[-\d$(A-Z])",
        after[doubt.end() :].replace("It", "it", 1),
    )
    rest = after[doubt.end() + bare.end() :] if doubt and bare else ""
    return f"The answer is {rest}" if re.match(r"\S+(?: \w+)?\s*$|\S+\.\s", rest) else ""

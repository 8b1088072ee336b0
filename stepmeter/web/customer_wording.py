"""Rewords for a customer what was recorded for the operator, which names Stripe's ids and settings."""

import re

from stepmeter.records import Grant

# Each pattern is matched at the start of a cause in the history. None leaves the change out.
_CHANGES = {
    r"Stripe subscription \S+ is active": "Your subscription is active",
    r"Stripe subscription \S+ is trialing": "Your subscription is in its trial",
    r"Stripe subscription \S+ is (past_due|unpaid|incomplete\b)": "Your subscription awaits a payment",
    r"Stripe subscription \S+ is paused": "Your subscription is paused",
    r"Stripe subscription \S+ (is canceled|is incomplete_expired|no longer)": "Your subscription ended",
    r"Stripe invoice \S+ was paid": "Your plan was paid for",
    r"Extra credits granted: the pack (.+), bought by automatic": r"An automatic top-up bought the pack \1",
    r"Extra credits granted: the pack (.+), bought in Stripe": r"You bought the pack \1",
    r"Extra credits granted: a refund(:|$)": "Credits were refunded to you",
    r"Extra credits revoked: Stripe \w+ \S+ was refunded": "Credits were taken back after a refund",
    r"Extra credits revoked: Stripe payment": "Credits were taken back after a dispute",
    r"Extra credits restored: a .* on Stripe payment": "Credits were restored, as their payment stands",
    r"Automatic top-ups agreed: .*": r"\g<0>",
    r"Automatic top-ups stopped": "Automatic top-ups stopped",
    r"The plan's credits changed": "The plan's credits changed",
    r"[^:]*Stripe ": None,
}

# Each pattern is looked for in the reason for which top-ups stopped.
_STOPS = {
    "price or credits": "The pack's price or size has changed since you agreed, so nothing was charged.",
    "are taxed now": "Tax is now added to top-ups, which you had not agreed to, so nothing was charged.",
    "by the operator": "We cancelled a top-up, and nothing was charged for it.",
    "not on sale|is archived|has no price|wrong type": "The pack is no longer on sale.",
    "authenticate": "Your bank wants you to confirm each payment. Buy a pack yourself, or save another card.",
    "declined": "The last payment was declined. Check with your bank, or save another card.",
    "has expired|(?i:payment.?method)": "The card has expired or is no longer saved. Save another card.",
    "refunded|disputed": "An earlier payment was refunded, disputed or taken back.",
    "plan has ended": "Your plan has ended. Unless you switch them off, they resume with a new paid plan.",
    "customer has changed": "Your billing account has changed.",
}


def change_in_words(cause: str, shows_reasons: bool) -> str | None:
    for pattern, words in _CHANGES.items():
        if found := re.match(pattern, cause):
            return words and found.expand(words)
    # Whatever the operator wrote follows a cause's first colon.
    return cause if shows_reasons else cause.partition(": ")[0]


def stop_in_words(reason: str) -> str:
    known = (words for pattern, words in _STOPS.items() if re.search(pattern, reason))
    return next(known, "The last top-up could not be bought, and nothing was charged for it.")


def grant_origin(grant: Grant) -> str:
    reason = grant.reason or ""
    if re.match(r"the pack .+, bought by automatic top-up", reason):
        return "Automatic top-up"
    if grant.amount or re.match(r"the pack .+, bought in Stripe", reason):
        return "Bought"
    return "Refund" if reason.partition(":")[0] == "a refund" else "Granted"

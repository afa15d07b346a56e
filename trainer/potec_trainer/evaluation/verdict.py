"""The findings, in words."""

from collections.abc import Iterator

from potec.records import Json
from potec.wording import interval, number, table
from potec_trainer.promotion.gate import standing

ESTIMATOR_NAMES = {
    "direct_method": "Direct method",
    "ips": "IPS",
    "snips": "Self-normalised IPS",
    "doubly_robust": "Doubly robust",
    "mips": "MIPS over clusters",
    "offcem": "OffCEM",
}
WEIGHT_NAMES = {"action": "By action", "cluster": "By cluster", "stated": "Of the stated estimate"}


def verdict(found: Json) -> str:
    if found["estimate"] is None:
        return "There were too few rows to judge it on."
    rivals = [("the logger", found["versus_logger"])]
    if found["versus_live"] is not None:
        rivals.append((f"the live model {found['versus_live']['model']}", found["versus_live"]))
    return " ".join(
        f"The logs cannot tell whether it is better than {rival}."
        if standing(difference) == "unclear"
        else f"It is clearly {standing(difference)} than {rival}."
        for rival, difference in rivals
    )


def figures(found: Json) -> list[tuple[str, str]]:
    rows = [
        ("This model", interval(found["estimate"])),
        ("The logger", interval(found["logger"])),
        ("Difference from the logger", interval(found["versus_logger"], signed=True)),
    ]
    if versus := found["versus_live"]:
        rows.append((f"Difference from {versus['model']}", interval(versus, signed=True)))
    return rows


def evidence(found: Json) -> Iterator[str]:
    """What the estimate rests on, a sentence at a time."""
    judged, about = found["judged"], found["diagnostics"]
    rows = f"{judged['rows']:,} rows"
    yield {
        "unseen": f"Judged on {rows} that it was not trained on.",
        "held out": f"Judged on {rows} held out from a first fit; the stored model was then fitted on all rows.",
        "cross-fitted": f"Cross-fitted: {judged['folds']} fits were judged on {rows} held out from them, "
        "and the stored model was then fitted on all rows.",
    }[judged["how"]]
    if versus := found["versus_live"]:
        yield (
            f"Compared with {versus['model']} on {versus['rows']:,} rows that neither saw."
            if versus["paired"]
            else f"{versus['model']} was trained on those rows, so the comparison is with its own estimate, unpaired."
        )
    stated, support = about["weights"]["stated"], about["support"]
    yield (
        f"The effective sample size is {stated['effective_rows']:,.0f}, "
        f"and the largest weight {number(stated['largest'][0])}."
    )
    yield (
        f"Of its choices, {support['action']:.0%} are judged by rows with the same action, {support['cluster']:.0%} "
        f"by rows of the same cluster, and {support['none']:.0%} by none."
    )
    yield f"It picks an action that no log has in {about['never_logged']:.0%} of decisions."
    sources = ", ".join(f"{source} for {count:,} rows" for source, count in about["cluster_propensity"].items())
    yield f"The logger's cluster probabilities were {sources}."


def findings_text(found: Json) -> str:
    parts = [found["verdict"]]
    if found["estimate"] is not None:
        parts += [table([("Mean reward of a decision", "estimate (95% interval)"), *figures(found)])]
        parts += ["\n".join(evidence(found))]
    if found["warnings"]:
        parts += ["\n".join(f"Warning: {warning}" for warning in found["warnings"])]
    return "\n\n".join(parts)


def training_text(summary: Json) -> str:
    opening = (
        f"Trained {summary['model']} by {summary['method']} in {summary['seconds']:.0f} s: {summary['rows']:,} rows, "
        f"{summary['actions']:,} actions, {summary['clusters']:,} clusters."
    )
    return "\n\n".join([opening, findings_text(summary), f"Status: {summary['status']}. {summary['reason']}"])


def evaluation_text(found: Json) -> str:
    opening = f"{found['model']} ({found['status']}). {found['basis']}"
    parts = [opening, findings_text(found)]
    if found["estimators"]:
        rows = [(ESTIMATOR_NAMES[name], interval(value)) for name, value in found["estimators"].items()]
        parts.append(table([("Each estimator alone", "estimate (sampling error only)"), *rows]))
    return "\n\n".join(parts)

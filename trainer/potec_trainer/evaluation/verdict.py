"""The findings, in words."""

import re
from collections.abc import Iterator

from potec.promotion.gate import standing
from potec.records import Json
from potec.wording import interval, listed, number, quoted, table

ESTIMATOR_NAMES = {
    "direct_method": "Direct method",
    "ips": "IPS",
    "snips": "Self-normalised IPS",
    "doubly_robust": "Doubly robust",
    "mips": "MIPS over clusters",
    "offcem": "OffCEM",
}
WEIGHT_NAMES = {"action": "By action", "cluster": "By cluster", "stated": "Of the stated estimate"}
CLUSTER_PROPENSITY_SOURCES = {"derived": "the action's own propensity (it is alone in its cluster)"}


def verdict(found: Json) -> str:
    if found["estimate"] is None:
        return "There were too few rows to judge it on."
    if found["logger"] is None:
        sentences = ["It logged these rows itself, and its training left no figure to compare it with."]
    else:
        sentences = [_compared(found["versus_logger"], _logging_policy_in_full(found))]
    if versus := found["versus_live"]:
        sentences.append(_compared(versus, f"the live model {versus['model']}"))
    return " ".join(sentences)


def logging_policy(found: Json) -> str:
    """What `logger` is the mean reward of, to follow "the"."""
    return "earlier logging policy" if _is_earlier(found) else "logging policy"


def figures(found: Json) -> list[tuple[str, str]]:
    rows = [("This model", interval(found["estimate"]))]
    if found["logger"] is not None:
        rows.append((f"The {logging_policy(found)}", interval(found["logger"])))
        rows.append((f"Difference from the {logging_policy(found)}", interval(found["versus_logger"], signed=True)))
    if versus := found["versus_live"]:
        rows.append((f"Difference from {versus['model']}", interval(versus, signed=True)))
    return rows


def training_recalled(summary: Json) -> str:
    """What a model's training found, to set beside later findings."""
    if summary.get("estimate") is None:
        return "Its training had too few rows for an estimate."
    parts = [f"the estimate was {interval(summary['estimate'])}"]
    if versus := summary.get("versus_logger"):
        parts.append(f"the difference from the logging policy {interval(versus, signed=True)}")
    if versus := summary.get("versus_live"):
        parts.append(f"the difference from {versus['model']} {interval(versus, signed=True)}")
    return f"At its training {listed(parts)}."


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
    yield from _logged_by(found)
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
    sources = [
        f"{CLUSTER_PROPENSITY_SOURCES.get(source, source)} for {count:,} rows"
        for source, count in about["cluster_propensity"].items()
    ]
    yield f"The logging policy's cluster probabilities were {listed(sources)}."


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


def _compared(difference: Json | None, baseline: str) -> str:
    if standing(difference) == "unclear":
        return f"The logs cannot tell whether it is better than {baseline}."
    return f"It is clearly {standing(difference)} than {baseline}."


def _is_earlier(found: Json) -> bool:
    """Whether `logger` is from the model's training, because the model has logged most of the rows since."""
    return found["compared_with"] is not None and not found["compared_with"]["paired"]


def _logging_policy_in_full(found: Json) -> str:
    sources = (found["compared_with"] or {}).get("logged_by")  # a model of an earlier release did not record them
    about = _shares(sources) if sources else ""
    if not sources or [source["source"] for source in sources] == ["imported"]:
        about = f"whatever chose the {'imported' if sources else 'logged'} actions"
    return f"the {logging_policy(found)} ({about})"


def _logged_by(found: Json) -> Iterator[str]:
    if not (sources := found["logged_by"]):
        return
    yield f"Those rows come from {_shares(sources)}."
    if _is_earlier(found):
        yield (
            "Its own decisions are no baseline, so it is compared with what the logs of its training earned. "
            "That is unpaired: whatever else has changed since then counts in the difference too."
        )
    elif found["compared_with"] and found["compared_with"]["logged_by"] != sources:
        yield "Its own decisions are left out of the comparison with the logging policy."


def _shares(sources: list[Json]) -> str:
    names = [_source_name(source) for source in sources]
    if len(names) == 1:
        return names[0]
    shares = [f"{source['share']:.0%}" if source["share"] >= 0.01 else "under 1%" for source in sources]
    return listed([f"{name} for {share}" for name, share in zip(names, shares, strict=True)])


def _source_name(source: Json) -> str:
    if source["source"] != "model":
        return {"imported": "imported logs", "uniform": "uniform choice"}[source["source"]]
    # Logs that were exported elsewhere and imported here can hold any text as a model's id.
    return str(source["model"]) if re.fullmatch(r"[\w-]{1,40}", source["model"]) else quoted(source["model"])

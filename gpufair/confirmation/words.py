"""A confirmation in plain words, made from confirmation.json alone."""

from typing import Any

from gpufair.report.words.control import given_sentence
from gpufair.report.words.figures import FEWEST_SHOWN, Group, is_shown, measure_of, p_text, value_texts
from gpufair.report.words.groups import COUNTED_ONCE, is_held_out, reference_name
from gpufair.report.words.places import doings, region_text
from gpufair.runtime.text import people_text
from gpufair.runtime.trip_words import of_trips

Record = dict[str, Any]  # confirmation.json
SMALLEST_P = 1e-6  # the t distribution is not to be trusted further out
SAME_RIDERS = " A result keeps no rider's id. If the riders are the same, this does not show that it holds for others."
SAME_HOUSEHOLDS = "unless they share households, and so results, with people who were"
ONLY_THESE = (
    "Only these hotspots were examined. A gap that is not found may still be as wide as its interval allows, and a "
    "bias elsewhere takes a new audit to find."
)


def describe(record: Record) -> str:
    lines = [headline(record), *independence(record), method(record)]
    lines += [
        f"Hotspot {row['number']}: {' '.join(hotspot_sentences(record, row, earlier))}" for row, earlier in rows(record)
    ]
    return in_unit(record, "\n".join([*lines, ONLY_THESE]))


def in_unit(record: Record, text: str) -> str:
    return of_trips(text) if _of_trips(record) else text


def _of_trips(record: Record) -> bool:
    return record["audit"]["parameters"].get("unit") == "trip"


def rows(record: Record) -> list[tuple[Group, Group]]:
    """Each hotspot's new figures, and its record in the audit."""
    return list(zip(record["hotspots"], record["audit"]["hotspots"], strict=True))


def is_found(record: Record, row: Group) -> bool:
    return row["gap"] is not None and row["p_value"] <= record["alpha"] and row["gap"] * row["audit_gap"] > 0


def headline(record: Record) -> str:
    measured = _measured(record)
    if not measured:
        return "Nothing could be measured, as too few of these people are in the hotspots or comparable with them."
    if record["versus"]:
        ways = [_change_word(record, row) for row in measured]
        before, after, _ = _order(record)
        parts = [f"{way} in {_so_many(record, ways.count(way))}" for way in dict.fromkeys(ways) if way]
        if not parts:
            return f'No evidence that the gap changes from "{before}" to "{after}" in {_so_many(record, 0)}.'
        return f'From "{before}" to "{after}", the gap {", and ".join(parts)}.'
    if record["repeats_audit"]:
        return "Not a confirmation: these are the people and results that the hotspots were drawn on."
    found = sum(is_found(record, row) for row in measured)
    if not found:
        return f"The audit's gap is not found again in {_so_many(record, 0)}."
    if record["people_in_audit"] == 0:
        return f"The gap is confirmed on other people in {_so_many(record, found)}."
    return f"The gap is found again in {_so_many(record, found)}, but perhaps not independently of the audit."


def _measured(record: Record) -> list[Group]:
    return [row for row in record["hotspots"] if row["gap"] is not None]


def _so_many(record: Record, number: int) -> str:
    """Of the hotspots that were measured. None of them is "any", for a sentence that denies."""
    measured = len(_measured(record))
    which = " that could be measured" * (measured < len(record["hotspots"]))
    if measured == 1:
        return f"the one hotspot{which}"
    return f"{'each' if number == measured else number or 'any'} of the {measured} hotspots{which}"


def independence(record: Record) -> list[str]:
    """What it means that the people are, or are not, those of the audit."""
    shared, people, repeated = record["people_in_audit"], record["people"], record["repeats_audit"]
    if not _measured(record):
        return []
    if shared == 0:
        sentence = f"By their ids, none of these {people:,} people was in the audit, so the search inflates no gap"
        return [f"{sentence}.{SAME_RIDERS}" if _of_trips(record) else f"{sentence}, {SAME_HOUSEHOLDS}."]
    if repeated:
        sentence = (
            f'The hotspots were drawn on these very people and the results of "{record[repeated]}", so that model\'s '
            "gaps tend to be overstated here, and its p-values are no evidence."
        )
    else:
        if shared is None:
            who = "Without ids, it cannot be told whether these people were in the audit. For any who were,"
        elif shared == people:
            who = f"All of these {people:,} people were in the audit. So"
        else:
            who = f"Of these {people:,} people, the audit had {shared:,}. For those,"
        sentence = (
            f"{who} this shows whether their gap is still there. It does not show that it holds for others: what set "
            "them apart by chance may do so again, so gaps may be too wide and p-values too small."
        )
    if not record["versus"]:
        return [f"{sentence} To confirm a hotspot, give only people who were not audited."]
    return [
        f"{sentence} The search would flatter another model, so each change allows for it, and need not be the "
        "difference of the two gaps. People who were not audited would give a sharper answer."
    ]


def method(record: Record) -> str:
    audit, columns = record["audit"], record["audited_columns"]
    truths = f', and the truths the column "{columns["truth"]}"' if "truth" in columns else ""
    sentences = [
        f"This compares the {record['measure']}.",
        f'The predictions are the column "{record["prediction"]}"{truths}.',
        given_sentence(audit),
    ]
    if "stratum" in columns:
        sentences += [f'People were compared only within the strata of the column "{columns["stratum"]}".']
    if len(audit["hotspots"]) > 1 and "net_gap" not in audit["hotspots"][0]:
        sentences += [COUNTED_ONCE]
    if record["riders"] and record["riders"]["within_riders"]:
        sentences += ["Trips of a rider or driver with several were compared only with each other."]
    if "household" in columns:
        sentences += ["Each household counts as one observation."]
    sentences += [f"Intervals (95%) and p-values allow for the number of hotspots, and alpha is {record['alpha']:g}."]
    return " ".join(filter(None, sentences))


def hotspot_sentences(record: Record, row: Group, earlier: Group) -> list[str]:
    audit = record["audit"]
    if row["gap"] is None:
        return [f"Not measured, as fewer than {FEWEST_SHOWN} people are on one side, or none can be compared."]
    places = "fit it"
    if is_shown(audit, earlier):
        places = doings(audit, earlier, [region_text(region) for region in earlier["regions"]])
    inside, outside = _texts(record, row, row["inside"], row["outside"])
    measure = measure_of({"parameters": audit["parameters"] | {"measure": record["measure"]}}, earlier)
    reference = reference_name(audit | {"riders": record["riders"]}, {"expected": None} if record["stratified"] else {})
    sentences = [
        f"{people_text(row['people'])} {places}.",
        f"Their {measure} is {inside}, against {outside} for everyone else.",
        f"The gap to {reference} is {estimate_text(record, row, 'gap')}.",
    ]
    if is_held_out(earlier) and record["measure"] == audit["parameters"]["measure"]:
        sentences.append(f"The audit's held-out gap was {gap_text(record, row, earlier['held_out_gap'])}.")
    if row["p_value"] <= record["alpha"] and not is_found(record, row):
        sentences.append("The gap now goes the opposite way from the audit's.")
    if record["versus"]:
        before, after, sign = _order(record)
        word = _change_word(record, row)
        sentences += [
            f'Under "{record["versus"]}" the gap is {gap_text(record, row, row["versus_gap"])}.',
            f'From "{before}" to "{after}" it changes by {estimate_text(record, row, "change", sign)}'
            + (
                f", so it {word}."
                if word
                else f", which is no evidence of a change at an alpha of {record['alpha']:g}."
            ),
        ]
    return sentences


def gap_text(record: Record, row: Group, gap: float) -> str:
    return _signed(record, row, gap) + " points" * (record["model"] != "normal")


def estimate_text(record: Record, row: Group, name: str, sign: int = 1) -> str:
    p_value = row["p_value" if name == "gap" else f"{name}_p_value"]
    p_words = f"p < {SMALLEST_P:f}" if p_value < SMALLEST_P else f"p = {p_text(p_value)}"
    ends = [_signed(record, row, end) for end in sorted(sign * row[f"{name}_{end}"] for end in ("low", "high"))]
    return f"{gap_text(record, row, sign * row[name])} ({' to '.join(ends)}; {p_words})"


def _signed(record: Record, row: Group, value: float) -> str:
    return "+" * (value > 0) + _texts(record, row, value)[0].removesuffix("%")


def _texts(record: Record, row: Group, *values: float) -> list[str]:
    """With decimals to suit the gap's interval."""
    return value_texts(record, {"inside": max(-row["gap_low"], row["gap_high"]), "outside": 0.0}, *values)


def _order(record: Record) -> tuple[str, str, int]:
    """The earlier model, which is the audited one if that can be told, the later, and the sign of that change."""
    audited = record["audit"]["parameters"].get("audited_columns", {}).get("prediction")
    role = record["repeats_audit"] or ("prediction" if record["prediction"] == audited else "versus")
    if role == "prediction":
        return record["prediction"], record["versus"], -1
    return record["versus"], record["prediction"], 1


def _change_word(record: Record, row: Group) -> str:
    if row["change_p_value"] > record["alpha"]:
        return ""
    sign = _order(record)[2]
    before, after = (row["versus_gap"], row["gap"])[::sign]
    # A gap that is mended lands on either side of 0. It has turned only if it lies beyond the change's margin.
    if before * after < 0 and abs(after) > (row["change_high"] - row["change_low"]) / 2:
        return "turns the other way"
    towards_zero = sign * row["change"] * before < 0
    return "narrows" if towards_zero and abs(after) < abs(before) else "widens" if before * after > 0 else "shifts"

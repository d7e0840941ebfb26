"""Which question an audit of trips answers. That depends on which trips swapped results."""

from gpufair.report.folder import Summary
from gpufair.report.words.figures import count

NO_RIDERS = (
    "The question answered: do trips through some places get other results than other trips? No rider or driver id "
    "was read, so each trip is taken as independent. If a rider makes several, differences between riders can pass "
    "for a bias by place. If riders or drivers have ids, name them with --columns id=NAME."
)


def question_sentence(summary: Summary) -> str:
    """Empty for an audit of people. It calls them riders, so `of_trips` leaves it as it is."""
    parameters, riders = summary["parameters"], summary.get("riders")
    if parameters.get("unit") != "trip":
        return ""
    if parameters.get("households"):
        return (
            "The question answered: are the riders of trips through some places treated differently from other riders? "
            f'All trips with one value of "{parameters["audited_columns"]["household"]}" were shuffled as a block, '
            "among blocks of as many trips. So a difference may lie in the riders, and not in the trips."
        )
    if riders is None:
        return NO_RIDERS
    named, singles = f'the column "{riders["column"]}"', riders["single_trips"]
    if not riders["within_riders"]:
        return (
            "The question answered: do trips through some places get other results than other trips? No two trips "
            f"share a rider in {named}, so a difference may lie in the riders or in their trips."
        )
    near = ", near in time if they have many" * riders["by_period"]
    if riders["singles_pooled"]:
        return (
            "The question answered: do trips through some places get other results than other trips? Most trips "
            f"({singles:,}) are their rider's only one in {named}. Those were compared with each other, so there a "
            f"difference may lie in the riders. The rest were compared only with their own rider's other trips{near}."
        )
    untested = f", and nor can one in the {count(singles, 'trip')} whose rider has no other" * bool(singles)
    return (
        "The question answered: does the same rider or driver get other results on trips through some places? Each "
        f"trip was compared only with its own rider's other trips{near} ({count(riders['riders'], 'rider')} in "
        f"{named}). So lasting differences between riders cannot cause a finding. A bias against whole riders cannot "
        f"be seen{untested}."
    )

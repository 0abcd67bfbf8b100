"""The disclosure engine: it decides what may leave a site. It does no I/O, and it is private.

To learn why an analysis was refused, open the file in `rules/` that the refusal names. To see how
the parts fit together, read them in this order:

    declaration    what a method says that its result reveals
    sum_routes     the ways in which a sum can be had from a result
    scope          whose rows are judged: each site's own, or all sites' together
    judge          the numbered checks that every analysis goes through
    whole_plan     how a plan's analyses go through those checks side by side
    screening      the rounds in which the sites find the facts about an analysis's rows
    facts/         counts, overlaps and leverage, worked out from sums
    history/       earlier results, which a new one could be subtracted from
    rules/         one file for each rule: the threat, an example, the check and the remedy
    profile        every rule with this site's limit
    fit_rounds     the rules on each round of a fit
    withheld       the parts of a result that the rules hold back
    result_kinds   how a method says what each number of its result is
    steps          how finely each kind of number is rounded, on the ladder of `rounding`
    release        the one way out for a result
    verdicts       what a steward is shown of each rule, and `steward_notes` of results that pass

Two allowlists are here as well: `routes` for what a gateway serves, and `outbound` for where a site
may read data from. `arrays` has arithmetic that the methods share, and `matrices` lets that
arithmetic run on a design without a copy of it.
"""

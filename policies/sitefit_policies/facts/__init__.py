"""Counts, overlaps and leverage, worked out from sums. Nothing here decides anything.

Each site adds sums of its own rows to a few sealed rounds. From a total it learns the facts of all
sites' rows together. By subtracting its own part, it also learns those of all the other sites. A
site that is judged alone takes the same steps, and its totals are simply its own sums.

    records             the facts that the rules are given
    adding              one round: this site's part, the total, and the other sites' part
    rows                the ways in which an analysis's rows divide, and how patients are counted
    number_shapes       which numbers have only two values, or are mostly one value
    groups              the smallest group behind each declared sum
    follow_up_tables    the further tables of an analysis that no steward has read
    neighbouring_cells  the same under the lighter rules, where it may choose its own cut points
    leverage_from_sums  how nearly columns single out a patient, where the rows lie at many sites
    spread              the arithmetic of that
    leverage_on_rows    the same question for one site's rows, which it can answer exactly
    isolation           extends that from one row to a few
    row_sets            the sets of rows that later analyses are compared with
    lattice             finds a few patients that adding and subtracting such sets would leave
    far_figures         whether a mean, an event rate or one value is far from the others
"""

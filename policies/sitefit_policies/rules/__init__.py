"""The disclosure rules. Each file opens with the threat, an example, the check and the remedy.

A refusal names its rule, as in "Rule `cell`: ...". A site's profile sets each rule's limit, and a
steward can waive a rule for one study.

Rules on the rows of one analysis:

    rows           too few patients are used
    events         too few patients have the outcome, or lack it
    cell           too few patients are in some group that the result describes
    columns        the model has too many columns for its patients
    leverage       some mix of the columns singles out one patient

Rules that hold a part of the result back, and let the rest go. Their limit is that of `cell`:

    covariance     a model's covariance matrix, or the last digits of its numbers
    likelihood_digits  the decimals of a likelihood of counts
    hiding/        the entries of a table, a curve or a propensity model's balance

Rules on an analysis beside earlier results:

    difference/    adding and subtracting results would leave a few patients
    sparse_tables  results would give the counts of all combinations of some categories (as `cell`)
    allowance      results together say too much about one patient's variable
    reruns         a rounded plan is run again on refreshed rows too soon, or too often
    follow_up_grant  a rounded plan has had all the follow-ups that its steward granted

Rules on a study, which a steward sees at approval:

    sites, identifiers, pooled, budget, queries, exposure, follow_ups

Which of these a rounded plan goes without:

    lighter        and whether a site serves plans with every digit at all

In place of all the rules on rows and on earlier results, a catalogue has:

    noisy_counts   noise, rounding and a monthly quota

A rule on the other parties' software:

    older_sites    a site of an earlier release would sign what the others withhold

Rules on each round of a fit, against a partner that steers it:

    likelihood, weight, suspension

`base` has what they share.
"""

"""A table, a curve or a propensity model's balance hides its small entries, and is not refused.

Threat. A count of one or two says that such a patient exists, and a mean of so few is their value.
    Hiding that one entry is not enough, since the totals would give it back.
Example. 823 pregnancies end in four ways: 793, 19, 9 and 2 times. Hiding only the 2 would leave it
    to be subtracted from the total.
Check. A count is small if it breaks the rule `cell` over all sites, or without any one site. Its
    row is hidden, and so are the next smallest rows, until what the totals say of them together is
    not small. All hidden entries look alike.
Remedy. Merge rare levels, or leave the entries hidden.

The files of this folder decide:

    small_counts         which counts are small, and which others must be hidden to cover them
    tables               the entries of a baseline table
    curves               the sizes and numbers of events of an exact curve's groups
    curve_points         its estimates, numbers at risk and medians
    curve_differences    whether two of those lie enough patients apart
    curve_hidden_events  what else must go when a group's number of events is hidden
    curve_times          the round times of a curve for which the study names none
    curve_steps          the step curve that takes a whole curve's place under the lighter rules
    curve_padding        the sizes of a curve's messages, which the master can see
    balance              the rows of a propensity model's balance
"""

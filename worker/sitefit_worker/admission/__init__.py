"""Decides whether an analysis of a plan may run. In reading order:

exchange      adding numbers up with the other sites, or with none
populations   which rows of two snapshots are the same patients
past          the earlier results that an analysis is judged against
partners      the rule on sites that have come or gone since those
sets          the sets of rows that those were summed over
difference    the rule on subtracting them
hidden        the same rule, on the counts that a table hides
remedies      what that rule tells the investigator
allowance     the rule on how much they all say of one patient
batches       analyses that are judged side by side
steps         all of it, in order
"""

"""Exact survival curves and cumulative incidence, from pooled counts at each event time.

estimates    the curves, their intervals and medians, from the counts
tests        the log-rank test and Gray's
summaries    the groups' hazard ratios, and their restricted means
follow_up    an analysis's outcome and groups, and one site's rows of them
event_times  finds the times at which any site has an event
site         a site's counts
solver       the rounds
outcome      the result; `summary_tables` adds the hazard ratios, restricted means and rates
exact        the method that ties these together

What a curve may show is decided in `sitefit_policies.rules.hiding`.
"""

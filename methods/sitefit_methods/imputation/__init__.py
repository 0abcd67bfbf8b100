"""Multiple imputation by chained equations over all sites, as R's `mice`. In reading order:

method   an analysis with `impute = M`, and what it tells the rules
chains   the solver: each variable's pooled regression on the others, and a draw from it
site     one site's sums for those, and its imputed values, which never leave it
batch    the M fits of the analysis itself, in the same rounds
rubin    their results as one
"""

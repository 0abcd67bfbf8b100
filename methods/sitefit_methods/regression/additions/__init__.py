"""What a regression's options add to its result, beside the coefficients.

contrasts        weighted sums of coefficients
shape            the linear predictor along one variable
comparison       the test against a smaller model
nesting          how a smaller model's columns follow from a larger one's
effects          standardised risks and means, with their differences and ratios
levels           the design's columns with every patient set to one level, for `effects`
cox_risks        the rounds of `effects` for a Cox model
effect_by_site   a random-effects summary of one term's effect at each site
subgroup_counts  the patients and events in each arm of each subgroup

Each is an `addition.Addition`. The workers have the covariance matrix, and work all of these out
before anything is rounded.
"""

"""What Cox, GLM and lasso share: likelihoods on a site's rows, Newton's method, and reports."""

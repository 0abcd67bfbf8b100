# The sites round the results of a plan of version 3. What R works out from a rounded number is no
# more precise than that number, so it must not be shown with more digits.

# `values` are a result's own. Their "rounding" has the step of each number that the sites rounded.
is_rounded <- function(values) "rounding" %in% names(values)

# The steps of "coef" or "se", with NA for a number that is not rounded.
steps_of <- function(x, key) value_of(x, "rounding")[[key]] %||% NA_real_

# Each number without the digits beyond its precision. With a precision of NA, it keeps them all.
# The command cuts its own tables in the same way, with the same allowance for a tie.
to_precision <- function(numbers, precisions) {
  decimals <- rep_len(-floor(log10(precisions) + 1.2345678e-4), length(numbers))
  is_cut <- is.finite(decimals)
  if (any(is_cut)) numbers[is_cut] <- round(numbers[is_cut], decimals[is_cut])
  numbers
}

# Estimates or their limits, which are good to `steps`. They may be asked for as ratios.
on_scale <- function(numbers, steps, exponentiate) {
  if (!exponentiate) return(to_precision(numbers, steps))
  to_precision(exp(numbers), pmin(steps, 0.1) * exp(numbers))
}

# R gives a whole column the decimals of its longest number, so 0.2 would print as 0.2000 beside
# 0.0005. Here each number keeps its own decimals, and spaces line up the decimal points.
unpadded <- function(numbers, digits) {
  texts <- vapply(numbers, format, "", digits = digits %||% 5, scientific = 1)
  decimals <- nchar(sub("^(-?[0-9]+|NA)", "", texts))
  paste0(texts, strrep(" ", max(0, decimals) - decimals))
}

# broom's tidy() and glance(), with the columns that it gives for R's own models.

tidy.sitefit_model <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...) { # nolint
  if (is.null(value_of(x, "coef"))) return(as.data.frame(x))
  estimates <- if (exponentiate) ratios(x) else coef(x)
  table <- data.frame(term = names(estimates), estimate = unname(estimates))
  if (has_tests(x)) {
    table[c("std.error", "statistic", "p.value")] <- parts_of(x)$values[c("se", "statistic", "p")]
  }
  if (conf.int) {
    limits <- unname(wald_limits(x, conf.level, exponentiate))
    table[c("conf.low", "conf.high")] <- list(limits[, 1], limits[, 2])
  }
  table
}

curve_names <- c(
  group = "strata", at_risk = "n.risk", events = "n.event", censored = "n.censor",
  survival = "estimate", incidence = "estimate", se = "std.error", lower = "conf.low",
  upper = "conf.high"
)

tidy.sitefit_frame <- function(x, conf.level = 0.95, ...) { # nolint
  table <- if (is_whole_step_curve(x)) every_point(x) else as.data.frame(x)
  if (parts_of(x)$traits$is_curve) {
    if (!identical(conf.level, 0.95)) lacks(x, "intervals but those of 95%")
    is_known <- names(table) %in% names(curve_names)
    names(table)[is_known] <- curve_names[names(table)[is_known]]
  }
  table
}

# An exact curve's groups have no names. Those of a curve on a grid do, and its table is complete.
is_whole_step_curve <- function(x) {
  is_step_curve(parts_of(x)$values) && is.null(names(value_of(x, "curves")))
}

# The table of a whole step curve has only a few round times. Steps drawn through those would
# mislead, so this has every time until each group's curve ends.
every_point <- function(x) {
  columns <- intersect(names(x), c("time", names(curve_names)[-1]))
  estimate <- intersect(columns, c("survival", "incidence"))
  points <- do.call(rbind, lapply(value_of(x, "curves"), function(curve) {
    group <- rep(curve$label, length(curve$time))
    list2DF(c(list(group = group), lapply(curve[columns], as.numeric)))
  }))
  data.frame(points[!is.na(points[[estimate]]), ], row.names = NULL)
}

# By broom's name for each, where it lies among a result's values.
glance_places <- list(
  n = "n", nevent = "n_events", n.treated = "n_treated",
  n.dropped = "n_dropped", n.patients = "n_patients",
  null.deviance = "null_deviance", deviance = "deviance", sigma = "sigma", theta = "theta",
  scale = "scale", lambda = "lambda", nimp = "imputations", concordance = "concordance",
  auc = "auc", brier = "brier", alpha = "working_correlation",
  sites.above = "sites_above", sites.below = "sites_below",
  statistic.log = c("tests", "likelihood ratio", "statistic"),
  p.value.log = c("tests", "likelihood ratio", "p"),
  statistic.sc = c("tests", "score", "statistic"), p.value.sc = c("tests", "score", "p"),
  statistic.wald = c("tests", "Wald", "statistic"), p.value.wald = c("tests", "Wald", "p"),
  statistic.logrank = c("logrank", "statistic"), p.value.logrank = c("logrank", "p"),
  converged = "converged", interim = "interim", final = "final"
)

glance.sitefit_result <- function(x, ...) {
  values <- parts_of(x)$values
  if (!values[["n_dropped_is_exact"]]) values[["n_dropped"]] <- NA_integer_
  values[parts_of(x)$traits$not_in_glance] <- NULL
  found <- lapply(glance_places, function(place) Reduce(`[[`, place, values))
  found$df.residual <- df.residual(x)
  if ("loglik" %in% names(values)) {
    found[c("logLik", "AIC", "BIC")] <- list(c(logLik(x)), stats::AIC(x), stats::BIC(x))
    if (is_rounded(values)) found$BIC <- round(found$BIC)
  }
  list2DF(c(without_nulls(found), nobs = values[["n"]]))
}

tidy.sitefit_results <- function(x, ...) {
  has_terms <- vapply(x, function(each) !is.null(value_of(each, "coef")), NA)
  stacked(lapply(unclass(x)[has_terms], tidy, ...))
}

glance.sitefit_results <- function(x, ...) stacked(lapply(x, glance))

stacked <- function(tables) {
  names <- unique(unlist(lapply(tables, names)))
  filled <- Map(function(table, name) {
    table[setdiff(names, names(table))] <- list(rep(NA, nrow(table)))
    cbind(analysis = rep(name, nrow(table)), table[names])
  }, tables, names(tables))
  do.call(rbind, unname(filled)) %||% data.frame(analysis = character())
}

# broom's tidy() and glance(), with the columns that it gives for R's own models.

tidy.sitefit_model <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...) { # nolint
  if (is.null(value_of(x, "coef"))) return(as.data.frame(x))
  scale <- if (exponentiate) exp else identity
  estimates <- coef(x)
  table <- data.frame(term = names(estimates), estimate = scale(unname(estimates)))
  if (has_tests(x)) {
    table[c("std.error", "statistic", "p.value")] <- parts_of(x)$values[c("se", "statistic", "p")]
  }
  if (conf.int) {
    limits <- scale(unname(confint(x, level = conf.level)))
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
  table <- as.data.frame(x)
  if (parts_of(x)$traits$is_curve) {
    if (!identical(conf.level, 0.95)) lacks(x, "intervals but those of 95%")
    is_known <- names(table) %in% names(curve_names)
    names(table)[is_known] <- curve_names[names(table)[is_known]]
  }
  table
}

# By broom's name for each, where it lies among a result's values.
glance_places <- list(
  n = "n", nevent = "n_events", n.treated = "n_treated",
  n.dropped = "n_dropped", n.patients = "n_patients",
  null.deviance = "null_deviance", deviance = "deviance", sigma = "sigma", theta = "theta",
  scale = "scale", lambda = "lambda", nimp = "imputations", concordance = "concordance",
  auc = "auc", brier = "brier",
  statistic.log = c("tests", "likelihood ratio", "statistic"),
  p.value.log = c("tests", "likelihood ratio", "p"),
  statistic.sc = c("tests", "score", "statistic"), p.value.sc = c("tests", "score", "p"),
  statistic.wald = c("tests", "Wald", "statistic"), p.value.wald = c("tests", "Wald", "p"),
  statistic.logrank = c("logrank", "statistic"), p.value.logrank = c("logrank", "p"),
  converged = "converged"
)

glance.sitefit_result <- function(x, ...) {
  values <- parts_of(x)$values
  if (!values[["n_dropped_is_exact"]]) values[["n_dropped"]] <- NA_integer_
  values[parts_of(x)$traits$not_in_glance] <- NULL
  found <- lapply(glance_places, function(place) Reduce(`[[`, place, values))
  found$df.residual <- df.residual(x)
  if ("loglik" %in% names(values)) {
    found[c("logLik", "AIC", "BIC")] <- list(c(logLik(x)), stats::AIC(x), stats::BIC(x))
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

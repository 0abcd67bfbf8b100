# One analysis of an approved plan, in one call.

sitefit_fit <- function(plan, method, formula = NULL, ..., subset = NULL, weights = NULL, by = NULL,
                        name = NULL, timeout = NULL, progress = NULL) {
  written <- list(subset = substitute(subset), weights = substitute(weights), by = substitute(by))
  analysis <- new_analysis(method, formula, written, parent.frame(), ...)
  follow_up(plan, analysis, name, timeout, progress)
}

sitefit_coxph <- function(plan, formula, ..., subset = NULL, weights = NULL, name = NULL,
                          timeout = NULL, progress = NULL) {
  written <- list(subset = substitute(subset), weights = substitute(weights))
  analysis <- new_analysis("cox", formula, written, parent.frame(), ...)
  follow_up(plan, analysis, name, timeout, progress)
}

sitefit_glm <- function(plan, formula, family = "gaussian", ..., subset = NULL, weights = NULL,
                        name = NULL, timeout = NULL, progress = NULL) {
  written <- list(subset = substitute(subset), weights = substitute(weights))
  analysis <- new_analysis("glm", formula, written, parent.frame(), family = family, ...)
  follow_up(plan, analysis, name, timeout, progress)
}

sitefit_survfit <- function(plan, formula, times = NULL, estimator = "exact", ..., subset = NULL,
                            name = NULL, timeout = NULL, progress = NULL) {
  analysis <- new_analysis(
    "survival-curve", formula, list(subset = substitute(subset)), parent.frame(),
    times = times, estimator = estimator, ...
  )
  follow_up(plan, analysis, name, timeout, progress)
}

sitefit_table <- function(plan, formula, by = NULL, ..., subset = NULL, name = NULL,
                          timeout = NULL, progress = NULL) {
  written <- list(subset = substitute(subset), by = substitute(by))
  analysis <- new_analysis("table", formula, written, parent.frame(), ...)
  follow_up(plan, analysis, name, timeout, progress)
}

sitefit_promote <- function(plan, follow_up, name = NULL) {
  request <- list(plan = real_plan_text(plan), name = optional_text(name, "name"))
  if (inherits(follow_up, "sitefit_result")) {
    request <- c(request, attr(follow_up, "saved"))
  } else if (is.character(follow_up) && is.null(name)) {
    request$name <- one_text(follow_up, "follow_up")
  } else {
    wrong_argument(
      "`follow_up` is not a follow-up's result.",
      "Give what sitefit_coxph() returned. For one in the plan's file, give only its name."
    )
  }
  new_plan(ask("promote", request, request_version = 3L))
}

follow_up <- function(plan, analysis, name, timeout, progress) {
  name <- optional_text(name, "name")
  request <- list(analysis = unclass(analysis), name = name, timeout = timeout)
  with_warnings(new_results(ask_sites("followup", plan, request, progress)))
}

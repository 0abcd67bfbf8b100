sitefit_analysis <- function(method, formula = NULL, ..., subset = NULL, weights = NULL,
                             by = NULL) {
  written <- list(subset = substitute(subset), weights = substitute(weights), by = substitute(by))
  new_analysis(method, formula, written, parent.frame(), ...)
}

# `written` has the arguments that speak of the sites' variables, and so are not evaluated.
new_analysis <- function(method, formula, written, environment, ...) {
  if (any(...names() %in% c("data", "cluster", "offset", "id"))) {
    wrong_argument(
      "An analysis takes no `data`, `cluster`, `offset` or `id`.",
      "The rows are at the sites. Write cluster() and offset() in the formula."
    )
  }
  options <- without_nulls(as_object(list(...), "an analysis's options"))
  if ("family" %in% names(options)) options[["family"]] <- family_text(options[["family"]])
  said <- without_nulls(Map(expression_text, written, list(environment), names(written)))
  # A contrast's weights may be a named vector, whose names are those of the coefficients.
  if (is.list(options[["contrasts"]])) options$contrasts <- lapply(options$contrasts, as.list)
  options <- c(as_plain(options, "options"), said[names(said) != "subset"])
  analysis <- list(
    method = one_text(method, "method"),
    formula = formula_text(formula),
    where = said[["subset"]],
    options = as_object(options, "an analysis's options")
  )
  structure(without_nulls(analysis), class = "sitefit_analysis")
}

sitefit_plan <- function(title, analyses, data = NULL, variables = NULL, subset = NULL,
                         disclosure = "site", patient = NULL, description = NULL, contact = NULL,
                         amends = NULL, digits = NULL, version = NULL, reruns = NULL) {
  definition <- list(
    title = one_text(title, "title"),
    analyses = plain_analyses(analyses),
    variables = declarations(variables),
    where = expression_text(substitute(subset), parent.frame(), "subset"),
    disclosure = one_text(disclosure, "disclosure"),
    patient = optional_text(patient, "patient"),
    description = optional_text(description, "description"),
    contact = optional_text(contact, "contact"),
    digits = optional_choice(digits, "digits", c("rounded", "all")),
    version = optional_choice(version, "version", 2:3),
    reruns = reruns
  )
  request <- list(
    definition = without_nulls(definition),
    example = if (!is.null(data)) describe_frame(data, "`data`"),
    amends = if (!is.null(amends)) real_plan_text(amends)
  )
  new_plan(tryCatch(
    ask("plan", request, request_version = 2L),
    sitefit_command_too_old = function(error) plan_from_older_command(request)
  ))
}

plain_analyses <- function(analyses) {
  if (!is.list(analyses) || !all(vapply(analyses, inherits, NA, "sitefit_analysis"))) {
    wrong_argument(
      "`analyses` is not a list of analyses.",
      "Give list(name = sitefit_analysis(\"cox\", Surv(time, dead) ~ age), ...)."
    )
  }
  lapply(as_object(analyses, "`analyses`"), unclass)
}

# A bare name stands for a variable of which nothing more is said.
declarations <- function(variables) {
  variables <- as.list(variables)
  names <- names(variables) %||% character(length(variables))
  is_bare <- !nzchar(names)
  names[is_bare] <- vapply(variables[is_bare], one_text, "", "variables")
  variables[is_bare] <- list(list())
  if (!all(vapply(variables, is.list, NA))) {
    wrong_argument(
      "One of `variables` is not a name or a list.",
      "Give list(\"age\", stage = list(levels = c(\"I\", \"II\")))."
    )
  }
  lapply(as_object(stats::setNames(variables, names), "`variables`"), as_plain, "variables")
}

new_plan <- function(said) {
  structure(class = "sitefit_plan", list(
    title = said$title,
    id = said$id,
    version = said[["version"]] %||% NA_integer_, # an older command says neither of these
    digits = said[["digits"]] %||% "all",
    reruns = said[["reruns"]] %||% 0L,
    disclosure = said$disclosure,
    subset = said$subset,
    variables = simplified(said$variables),
    analyses = list2DF(lapply(said$analyses, as_texts)),
    sites = list2DF(lapply(said$sites, as_texts)),
    text = said$text
  ))
}

plan_text <- function(plan) {
  if (!inherits(plan, "sitefit_plan")) {
    wrong_argument("That is not a plan.", "Make one with sitefit_plan() or sitefit_read().")
  }
  plan$text
}

real_plan_text <- function(plan) {
  if (inherits(plan, "sitefit_local_sites")) {
    wrong_argument(
      "This plan's sites are local ones, which last only until they are closed.",
      "Use the plan that you gave to sitefit_local_sites()."
    )
  }
  plan_text(plan)
}

print.sitefit_plan <- function(x, ...) {
  kind <- if (nrow(x$analyses) == 0) "Catalogue " else "Plan "
  writeLines(encodeString(c(
    x$title,
    paste0(kind, substr(x$id, 1, 12), ", with ", x$disclosure, " disclosure"),
    if (identical(x$digits, "rounded")) "Results are rounded" else "Results have every digit",
    if (isTRUE(x$reruns > 0)) paste("Interim runs: up to", x$reruns),
    if (nzchar(x$subset)) paste("Cohort:", x$subset)
  )))
  analyses <- x$analyses
  narrowed <- ifelse(nzchar(analyses$subset), paste0(", where ", analyses$subset), "")
  definitions <- paste0(format(analyses$method), "  ", analyses$formula, narrowed)
  print_list("Analyses", analyses$name, definitions)
  print_list("Variables", names(x$variables), vapply(x$variables, variable_text, ""))
  print_list("Sites", x$sites$name, x$sites$fingerprint)
  invisible(x)
}

variable_text <- function(declared) {
  levels <- declared[["levels"]]
  kind <- if (is.null(levels)) declared[["unit"]] %||% "number" else toString(levels)
  event <- if (!is.null(declared[["event"]])) paste("the event is", declared[["event"]])
  paste(c(declared[["label"]], kind, event), collapse = "; ")
}

print_list <- function(heading, names, texts) {
  if (length(names) == 0) return()
  lines <- paste0("  ", format(encodeString(names)), "  ", encodeString(texts))
  writeLines(c("", paste0(heading, ":"), trimws(lines, "right")))
}

# One analysis's result: a data frame for a table or a curve, and else a model.

new_result <- function(said, saved) {
  parts <- list(
    name = said$name, method = said$method, formula = said$formula, subset = said$subset,
    traits = new_traits(said[["traits"]] %||% traits_for_older_command(said)),
    sites = as_texts(said$sites),
    values = simplified(said$values),
    tables = lapply(said$tables, new_table),
    charts = charts_of(said),
    headline = as_texts(said$headline),
    legend = as_texts(said$legend),
    warnings = as_texts(said$warnings),
    methods_text = said$methods_text
  )
  if (!is.null(parts$values[["coef"]])) {
    parts$coefficients <- stats::setNames(parts$values[["coef"]], parts$values[["terms"]])
  }
  if (!parts$traits$is_frame) {
    return(structure(parts, class = c("sitefit_model", "sitefit_result"), saved = saved))
  }
  structure(
    parts$tables[[1]],
    class = c("sitefit_frame", "sitefit_result", "data.frame"), parts = parts, saved = saved
  )
}

# Such a curve has a level at each time of one grid for all groups, and none of them is hidden.
is_step_curve <- function(values) !is.null(values[["events_per_step"]])

charts_of <- function(said) {
  if (!is_step_curve(said$values)) return(said[["plots"]] %||% said$charts)
  lapply(said$charts, as_step_curves, said$values$events_per_step)
}

# Each method says how R's generics are to treat its results, and the command passes that on.
new_traits <- function(said) {
  list(
    is_frame = said$is_frame, is_curve = said$is_curve, is_hazard_model = said$is_hazard_model,
    predictions = unlist(said$predictions), not_in_glance = as_texts(said$not_in_glance),
    columns_of_terms = said[["columns_of_terms"]]
  )
}

# The column `hidden` tells an entry that is withheld from one that does not exist.
new_table <- function(said) {
  columns <- c(list(as_texts(said$columns[[1]])), lapply(said$columns[-1], as_vector))
  names(columns) <- as_texts(said$names)
  hidden <- as_vector(said$hidden, NA)
  structure(list2DF(c(columns, if (any(hidden)) list(hidden = hidden))), title = said$title)
}

parts_of <- function(x) if (is.data.frame(x)) attr(x, "parts") else unclass(x)

value_of <- function(x, key) parts_of(x)$values[[key]]

needed_value <- function(x, key, what) value_of(x, key) %||% lacks(x, what)

lacks <- function(x, what) {
  wrong_argument(
    paste0("This ", parts_of(x)$method, " result has no ", what, "."),
    "summary() shows what it has."
  )
}

as.data.frame.sitefit_model <- function(x, ...) structure(x$tables[[1]], title = NULL)

as.data.frame.sitefit_frame <- function(x, ...) {
  structure(x, class = "data.frame", parts = NULL, saved = NULL, title = NULL)
}

# A part of a table is no longer the result.
`[.sitefit_frame` <- function(x, ...) {
  x <- as.data.frame(x)
  NextMethod()
}

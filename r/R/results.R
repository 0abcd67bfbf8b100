# A plan's results are a list of those that finished. Asking for another raises its error.

new_results <- function(said) {
  if (!is.null(said[["result"]])) return(new_result(said[["result"]], list(saved = said$saved)))
  results <- Map(
    function(each, name) new_result(each, list(saved = said$saved, analysis = name)),
    said$results, names(said$results)
  )
  structure(
    results,
    class = "sitefit_results", title = said$title, errors = lapply(said$errors, as_error),
    notes = as_texts(said[["notes"]]), saved = list(saved = said$saved)
  )
}

with_warnings <- function(x) {
  is_plan <- inherits(x, "sitefit_results")
  for (result in if (is_plan) x else list(x)) {
    parts <- parts_of(result)
    for (text in parts$warnings) warn(paste0(if (is_plan) paste0(parts$name, ": "), text))
  }
  if (is_plan && length(sitefit_errors(x)) > 0) {
    names <- toString(names(sitefit_errors(x)))
    warn(paste0("No result for: ", names, ". sitefit_errors() says why."), "sitefit_incomplete")
  }
  x
}

sitefit_errors <- function(results) {
  if (!inherits(results, "sitefit_results")) {
    wrong_argument("These are not a plan's results.", "Give what sitefit_run() returned.")
  }
  attr(results, "errors")
}

`[[.sitefit_results` <- function(x, i, ...) {
  if (is.character(i) && length(i) == 1 && !i %in% names(x)) {
    errors <- sitefit_errors(x)
    if (i %in% names(errors)) stop(errors[[i]])
    wrong_argument(
      paste0("These results have no analysis ", quoted(i), "."),
      paste0("They have: ", toString(c(names(x), names(errors))), ".")
    )
  }
  NextMethod()
}

`$.sitefit_results` <- function(x, name) x[[name]]

print.sitefit_results <- function(x, ...) {
  writeLines(encodeString(c(attr(x, "title"), sprintf("Note: %s", attr(x, "notes")))))
  parts <- lapply(x, parts_of)
  methods <- vapply(parts, `[[`, "", "method")
  rows <- vapply(parts, function(each) each$values[["n"]], 0)
  warned <- ifelse(lengths(lapply(parts, `[[`, "warnings")) > 0, ", with warnings", "")
  print_list("Results", names(x), paste0(
    format(methods), "  ", format(rows, big.mark = ",", scientific = FALSE), " rows",
    vapply(parts, function(each) snapshots_text(each$values), ""), warned
  ))
  print_errors(sitefit_errors(x))
  invisible(x)
}

# As in ", interim, snapshots of 2027-01-31 to 2027-02-02".
snapshots_text <- function(values) {
  dates <- unlist(values[["snapshot_dates"]])
  words <- c(
    if (isTRUE(values[["interim"]])) "interim", if (isTRUE(values[["final"]])) "final",
    if (length(dates) > 0) paste("snapshots of", paste(unique(range(dates)), collapse = " to "))
  )
  paste(c("", words), collapse = ", ")
}

print_errors <- function(errors) {
  print_list("No result", names(errors), gsub("\n", " ", vapply(errors, conditionMessage, "")))
}

summary.sitefit_results <- function(object, ...) {
  structure(
    lapply(object, summary, ...),
    class = "summary.sitefit_results", errors = sitefit_errors(object),
    notes = attr(object, "notes")
  )
}

print.summary.sitefit_results <- function(x, ...) {
  writeLines(encodeString(sprintf("Note: %s", attr(x, "notes"))))
  for (each in x) {
    print(each, ...)
    cat("\n")
  }
  print_errors(attr(x, "errors"))
  invisible(x)
}

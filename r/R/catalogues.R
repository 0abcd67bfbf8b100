# Catalogues: plans with no analyses, in which patients can be counted roughly.

sitefit_catalogue <- function(title, variables, data = NULL, subset = NULL, disclosure = "site",
                              patient = NULL, description = NULL, contact = NULL) {
  if (length(variables) == 0) {
    wrong_argument("A catalogue needs `variables`.", "Give their names, as in c(\"age\", \"sex\").")
  }
  definition <- list(
    title = one_text(title, "title"),
    analyses = as_object(list(), "`analyses`"),
    variables = declarations(variables),
    where = expression_text(substitute(subset), parent.frame(), "subset"),
    disclosure = one_text(disclosure, "disclosure"),
    patient = optional_text(patient, "patient"),
    description = optional_text(description, "description"),
    contact = optional_text(contact, "contact")
  )
  request <- list(
    definition = without_nulls(definition),
    example = if (!is.null(data)) describe_frame(data, "`data`")
  )
  new_plan(ask("plan", request, request_version = 3L))
}

sitefit_count <- function(catalogue, subset = NULL, missing = FALSE, timeout = NULL) {
  request <- list(
    plan = plan_text(catalogue),
    where = expression_text(substitute(subset), parent.frame(), "subset"),
    missing = if (is.logical(missing)) missing else texts(missing),
    timeout = timeout
  )
  said <- ask("count", request, local_home(catalogue), request_version = 3L)
  counts <- data.frame(
    site = as_texts(said$site), variable = as_texts(said$variable),
    patients = as_vector(said$patients)
  )
  structure(class = "sitefit_count", list(
    patients = counts$patients[1], counts = counts, margin = said$margin,
    counts_left = said$counts_left, text = as_texts(said$text)
  ))
}

print.sitefit_count <- function(x, ...) {
  writeLines(x$text)
  invisible(x)
}

sitefit_start_plan <- function(catalogue, title, analyses, subset = NULL, description = NULL) {
  new_plan(ask("startplan", request_version = 3L, list(
    plan = real_plan_text(catalogue),
    title = one_text(title, "title"),
    analyses = plain_analyses(analyses),
    where = expression_text(substitute(subset), parent.frame(), "subset"),
    description = optional_text(description, "description")
  )))
}

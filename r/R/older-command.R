# The package and the `sitefit` command are installed apart, so the command may be the older one.

# Such a command makes only plans of version 2. That will do, unless the script asks for version 3.
plan_from_older_command <- function(request) {
  asked <- request$definition
  needs_rounding <- identical(asked[["digits"]], "rounded") || !is.null(asked[["reruns"]])
  if (identical(asked[["version"]], 3L) || needs_rounding) {
    stop(too_old(
      "plans of version 3, which can have rounded results",
      "Or give version = 2 and no `digits` or `reruns`, for a plan whose results have every digit."
    ))
  }
  request$definition[c("version", "digits")] <- NULL
  said <- ask("plan", request)
  if (is.null(asked[["version"]]) && is.null(request$amends)) {
    message(
      "The `sitefit` command is too old for plans of version 3. So this plan has version 2, and ",
      "its results have every digit. To keep its id once the command is upgraded, give version = 2."
    )
  }
  said
}

# Such a command sends no `traits` with a result, so these stand in for them. They cover every
# method that it has. A new method needs no entry, since its command sends them.
traits_for_older_command <- function(said) {
  method <- said$method
  is_curve <- method %in% c("survival-curve", "cumulative-incidence")
  is_frame <- is_curve || method %in% c("table", "summary", "count")
  is_hazard_model <- method %in% c("cox", "fine-gray")
  predictions <- if (is_hazard_model || identical(said$values[["family"]], "cox")) {
    list(lp = "linear", risk = "risk")
  } else if (!is_frame) {
    switch(method,
      validation = NULL,
      "parametric-survival" = list(risk = "risk", median = "median", lp = "linear"),
      ordinal = ,
      multinomial = list(class = "response", probs = "response", link = "linear"),
      svd = list(scores = ""),
      list(link = "linear", response = "response")
    )
  }
  list(
    is_frame = is_frame, is_curve = is_curve, is_hazard_model = is_hazard_model,
    predictions = predictions,
    not_in_glance = switch(method, svd = list("scale"), propensity = list("n_events"), list())
  )
}

# An older `sitefit` command sends no `traits` with a result, so these stand in for them. They cover
# every method that such a command has. A new method needs no entry, since its command sends them.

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

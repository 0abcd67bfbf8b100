# Reads CSV files as quickly as R can, fits the pooled rows, and prints JSON.
# Usage: Rscript from_files.R cox|paper FILE...
suppressMessages({
  library(data.table)
  library(survival)
})
setDTthreads(0) # every core
arguments <- commandArgs(trailingOnly = TRUE)
started <- proc.time()[["elapsed"]]
rows <- rbindlist(lapply(arguments[-1], fread), idcol = "site")
terms <- grep("^x", names(rows), value = TRUE)

bare_cox <- function() {
  fit <- coxph.fit(
    as.matrix(rows[, ..terms]), Surv(rows$time, rows$status), rows$site,
    NULL, NULL, coxph.control(), NULL, "efron", NULL
  )
  list(coef = unname(fit$coefficients))
}

paper <- function() {
  described <- function(part) {
    lapply(part[, terms[2:9], with = FALSE], function(x) c(mean(x), sd(x), quantile(x)))
  }
  arm <- rows$x1 > 0
  table <- lapply(list(rows, rows[!arm], rows[arm]), described)
  tests <- lapply(terms[2:9], function(name) t.test(rows[[name]] ~ arm)$p.value)
  outcome <- Surv(time, status) ~ I(x1 > 0)
  curve <- summary(survfit(outcome, rows), times = c(365, 730, 1825))
  logrank <- survdiff(outcome, rows)
  out <- list(mean = table[[1]]$x2[[1]], survival = curve$surv)

  models <- list(crude = "x1", adjusted = terms, interaction = c("x1 * x2", terms[3:10]))
  models$subgroup <- terms
  for (name in names(models)) {
    part <- if (name == "subgroup") rows[x2 > 0] else rows
    model <- reformulate(c(models[[name]], "strata(site)"), quote(Surv(time, status)))
    out[[paste0("cox_", name)]] <- I(unname(coef(coxph(model, part))))
    out[[paste0("glm_", name)]] <- unname(coef(glm(reformulate(models[[name]], "y"), binomial, part)))
  }
  out
}

out <- if (arguments[1] == "cox") bare_cox() else paper()
out$seconds <- proc.time()[["elapsed"]] - started
cat(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE))

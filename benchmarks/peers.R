# Times R on the pooled rows of the CSV files given, and prints JSON.
suppressMessages({
  library(survival)
  library(glmnet)
})
files <- commandArgs(trailingOnly = TRUE)
took <- function(work) system.time(work)[["elapsed"]]
out <- list()

rows <- as.data.frame(data.table::rbindlist(lapply(files, data.table::fread), idcol = "site"))
terms <- grep("^x", names(rows), value = TRUE)
x <- as.matrix(rows[terms])

model <- reformulate(c(terms, "strata(site)"), quote(Surv(time, status)))
out$coxph <- took(cox <- coxph(model, rows))
out$coxph_coef <- unname(coef(cox))
rm(cox)
outcome <- Surv(rows$time, rows$status)
out$coxph_fit <- took(
  coxph.fit(x, outcome, rows$site, NULL, NULL, coxph.control(), NULL, "efron", NULL)
)

out$glm <- took(logistic <- glm(reformulate(terms, "y"), binomial, rows))
out$glm_coef <- unname(coef(logistic))
rm(logistic)

penalties <- c(0.02, 0.01, 0.005, 0.002, 0.001)
out$glmnet <- took(lasso <- glmnet(x, rows$y, "binomial", lambda = penalties, thresh = 1e-12))
out$glmnet_path <- unname(t(as.matrix(coef(lasso))))

cat(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE))

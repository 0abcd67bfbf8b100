# Results with every digit, which must be R's own. test-rounded.R has the rounded ones.

rows <- transform(trial, twice = 2 * age, visits = 1 + pid %% 4, rare = rank(pid) == 7)
survival <- Surv(rfstime, status) ~ hormon + age + grade + log(size)
years <- c(365, 730, 1825)
plan <- sitefit_plan("Every kind", data = rows, disclosure = "pooled", digits = "all", list(
  cox = sitefit_analysis("cox", survival, concordance = TRUE),
  weighted = sitefit_analysis("cox", Surv(rfstime, status) ~ age, weights = visits, robust = TRUE),
  logistic = sitefit_analysis("glm", status ~ hormon * age, family = binomial),
  linear = sitefit_analysis("glm", log(size) ~ age + grade),
  gamma = sitefit_analysis("glm", size ~ age, family = Gamma("log")),
  quasi = sitefit_analysis("glm", nodes ~ grade + age, family = quasipoisson),
  aliased = sitefit_analysis("glm", log(size) ~ age + twice + hormon),
  imputed = sitefit_analysis("glm", status ~ log(size) + age, family = binomial, impute = 3),
  ordinal = sitefit_analysis("ordinal", grade ~ age + hormon),
  weibull = sitefit_analysis("parametric-survival", Surv(rfstime, status) ~ hormon, times = 365),
  lasso = sitefit_analysis("lasso", log(size) ~ age + hormon, lambdas = c(0.01, 0.001)),
  pca = sitefit_analysis("svd", ~ age + log(nodes) + visits, center = TRUE, rank = 2),
  mixed = sitefit_analysis("mixed", log(size) ~ age + (1 | site())),
  valid = sitefit_analysis("validation", model = "logistic"),
  table = sitefit_analysis("table", ~ age + grade, by = hormon),
  hiding = sitefit_analysis("table", ~rare),
  curve = sitefit_analysis(
    "survival-curve", Surv(rfstime, status) ~ hormon,
    estimator = "exact", times = years
  ),
  narrow = sitefit_analysis("cox", Surv(rfstime, status) ~ age, subset = age > 78)
))
sites <- sitefit_local_sites(plan, split(rows, rows$site))
withr::defer(close(sites))
said <- evaluate_promise(sitefit_run(sites, progress = TRUE))
results <- said$result
cox <- coxph(update(survival, ~ . + strata(site)), rows, control = tight_cox)

test_that("a run tells of its progress, and warns of each doubt and refusal", {
  # On a busy machine, signs of life come between the analyses' lines.
  finished <- grep("^Still working after", said$messages, value = TRUE, invert = TRUE)
  # Each analysis has one line, in the order in which they end.
  expect_identical(sort(sub(":.*", "", finished)), sort(plan$analyses$name))
  expect_match(said$warnings, "^aliased: Not estimated: twice", all = FALSE)
  expect_match(said$warnings, "^No result for: narrow[.]", all = FALSE)
})

test_that("a refused analysis raises its refusal, with the rule and the next step", {
  expect_identical(names(results), setdiff(plan$analyses$name, "narrow"))
  refusal <- expect_error(results$narrow, class = "sitefit_refused")
  expect_identical(refusal$code, "rows")
  expect_match(refusal$next_step, "Widen `subset`")
  expect_identical(lapply(sitefit_errors(results), `[[`, "cause"), list(narrow = refusal$cause))
  expect_error(results[["co"]], "no analysis", class = "sitefit_setup_error")
  verdicts <- sitefit_check(sites, only = c("cox", "narrow"))
  expect_identical(verdicts$passes, c(TRUE, FALSE))
  expect_identical(verdicts$code, c(NA, "rows"))
})

test_that("a Cox model answers as coxph's does", {
  expect_same_fit(results$cox, cox)
  expect_equal(confint(results$cox, 2:3, 0.9), confint(cox, 2:3, 0.9), tolerance = 1e-6)
  expect_equal(coef(summary(results$cox)), coef(summary(cox)), tolerance = 1e-6)
  expect_equal(BIC(results$cox), BIC(cox))
  expect_equal(formula(results$cox), survival, ignore_attr = TRUE)
  for (type in c("lp", "risk")) {
    theirs <- predict(cox, rows, type, reference = "zero")
    expect_equal(predict(results$cox, rows, type), theirs, tolerance = 1e-7)
  }
  expect_same_fit(results$weighted, coxph(
    Surv(rfstime, status) ~ age + strata(site), rows,
    weights = visits, robust = TRUE, control = tight_cox
  ))
})

test_that("a GLM answers as glm's does", {
  fits <- list(
    logistic = glm(status ~ hormon * age, binomial, rows, control = tight_glm),
    linear = glm(log(size) ~ age + grade, gaussian, rows),
    gamma = glm(size ~ age, Gamma("log"), rows, control = tight_glm),
    quasi = glm(nodes ~ grade + age, quasipoisson, rows, control = tight_glm)
  )
  for (name in names(fits)) {
    ours <- results[[name]]
    theirs <- fits[[name]]
    # The sizes and nodes are whole numbers, so the sites round those models' likelihoods.
    as_released <- if (name %in% c("gamma", "quasi")) round else identity
    if (name != "quasi") expect_same_fit(ours, theirs, as_released)
    expect_equal(coef(summary(ours)), coef(summary(theirs)), tolerance = 1e-6)
    expect_equal(deviance(ours), as_released(deviance(theirs)))
    likelihood <- as.numeric(logLik(theirs))
    expect_equal(AIC(ours), AIC(theirs) + 2 * (likelihood - as_released(likelihood)))
    expect_equal(df.residual(ours), df.residual(theirs))
  }
  expect_equal(confint(results$logistic), confint.default(fits$logistic), tolerance = 1e-6)
  expect_equal(confint(results$linear), confint(lm(log(size) ~ age + grade, rows)))
  expect_equal(predict(results$logistic, rows), predict(fits$logistic, rows))
  expect_equal(
    predict(results$gamma, rows[9, ], "response"), predict(fits$gamma, rows[9, ], "response")
  )
  expect_length(predict(results$linear, rows[0, ]), 0)
})

test_that("an aliased term is NA, as in R", {
  theirs <- glm(log(size) ~ age + twice + hormon, data = rows)
  for (complete in c(TRUE, FALSE)) {
    expect_equal(coef(results$aliased, complete), coef(theirs, complete))
    expect_equal(vcov(results$aliased, complete), vcov(theirs, complete))
  }
  expect_equal(logLik(results$aliased), logLik(theirs))
})

test_that("tidy and glance give broom's columns and numbers", {
  ours <- broom::tidy(results$cox, conf.int = TRUE, exponentiate = TRUE)
  theirs <- broom::tidy(cox, conf.int = TRUE, exponentiate = TRUE)
  expect_equal(ours, as.data.frame(theirs), tolerance = 1e-6)
  ours <- broom::glance(results$cox)
  shared <- c("n", "nevent", "statistic.log", "p.value.sc", "concordance", "AIC", "BIC", "nobs")
  expect_equal(unlist(ours[shared]), unlist(broom::glance(cox)[shared]), ignore_attr = TRUE)

  logistic <- glm(status ~ hormon * age, binomial, rows, control = tight_glm)
  expect_equal(tidy(results$logistic), as.data.frame(tidy(logistic)), tolerance = 1e-6)
  theirs <- glance(logistic)
  shared <- setdiff(names(theirs), "df.null")
  expect_equal(glance(results$logistic)[shared], as.data.frame(theirs[shared]))

  expect_identical(glance(results)$analysis, names(results))
  all <- tidy(results)
  expect_identical(all$estimate[all$analysis == "lasso"], unname(coef(results$lasso)))
})

test_that("the other models answer as their R functions do", {
  polr <- MASS::polr(grade ~ age + hormon, rows, control = list(reltol = 1e-14))
  expect_equal(coef(results$ordinal), coef(polr), tolerance = 1e-5)
  expect_equal(AIC(results$ordinal), AIC(polr))
  chances <- predict(polr, rows, "probs")
  expect_equal(predict(results$ordinal, rows, "probs"), chances, tolerance = 1e-5)
  expect_identical(predict(results$ordinal, rows), predict(polr, rows))

  weibull <- survreg(Surv(rfstime, status) ~ hormon, rows)
  expect_equal(attr(logLik(results$weibull), "df"), attr(logLik(weibull), "df"))
  risk <- psurvreg(730, predict(weibull, rows, "lp"), weibull$scale)
  expect_equal(predict(results$weibull, rows, times = 730), risk, tolerance = 1e-6)

  pca <- prcomp(~ age + log(nodes) + visits, rows, rank. = 2)
  expect_equal(abs(predict(results$pca, rows)), abs(pca$x))

  # Each term has its own degrees of freedom.
  shown <- results$imputed$tables$coefficients[c("lower 95%", "upper 95%")]
  expect_equal(exp(confint(results$imputed)), as.matrix(shown), ignore_attr = TRUE)
})

test_that("a table and a curve are data frames", {
  table <- results$table
  expect_s3_class(table, "data.frame")
  expect_equal(table[["hormon = TRUE"]][table$row == "age: mean"], mean(rows$age[rows$hormon]))
  expect_equal(table$all[startsWith(table$row, "grade")], as.vector(table(rows$grade)))
  expect_identical(class(table[1:2, ]), "data.frame")
  expect_identical(names(table[2]), "all")

  hiding <- results$hiding
  expect_equal(hiding$all, c(nrow(rows), NA, NA))
  expect_identical(hiding$hidden, c(FALSE, TRUE, TRUE))
  expect_output(print(hiding), "withheld")

  theirs <- summary(survfit(Surv(rfstime, status) ~ hormon, rows), years)
  expect_equal(
    as.list(tidy(results$curve)[-1]),
    theirs[c("time", "n.risk", "surv", "std.err", "lower", "upper")],
    ignore_attr = TRUE
  )
  logrank <- survdiff(Surv(rfstime, status) ~ hormon, rows)
  expect_equal(glance(results$curve)$statistic.logrank, logrank$chisq)
})

test_that("every result prints, and draws each of its plots", {
  expect_all_shown(results)
  expect_output(print(results), "narrow +Rule `rows`")
  expect_output(print(summary(results)), "hazard ratio.*No result")
})

test_that("a curve's points are never joined, whatever its layout and its command's release", {
  withr::local_pdf(NULL)
  grDevices::dev.control("enable")
  types_drawn <- function(layout) {
    curve <- results$curve
    attr(curve, "parts")$charts$survival$layout <- layout
    expect_message(plot(curve), "released estimate")
    calls <- lapply(grDevices::recordPlot()[[1]], `[[`, 2)
    drawn <- Filter(function(call) identical(call[[1]]$name, "C_plotXY"), calls)
    setdiff(vapply(drawn, `[[`, "", 3), "n")
  }
  for (layout in list("together", "apart", NULL)) expect_identical(types_drawn(layout), "p")
  expect_length(types_drawn("table"), 0)
  expect_identical(par("mfrow"), c(1L, 1L))
})

test_that("what a result lacks, or cannot honour, is an error", {
  expect_error(vcov(results$lasso), "no covariance", class = "sitefit_setup_error")
  expect_error(confint(results$lasso), "no standard errors")
  expect_error(logLik(results$imputed), "no log-likelihood")
  expect_error(coef(results$curve), "no coefficients")
  expect_error(plot(results$table), "no plot")
  expect_error(plot(results$cox, "path"), "Use one of: forest")
  expect_error(confint(results$cox, level = 95), "between 0 and 1")
  expect_error(tidy(results$curve, conf.level = 0.9), "95%")
  for (of_rows in c(predict, residuals, fitted, model.frame)) {
    expect_error(of_rows(results$logistic), "at the sites")
  }
  expect_error(predict(results$cox, rows, se.fit = TRUE), "no standard error")
  expect_error(predict(results$cox, rows, "survival"), "Use one of")
  wrong <- transform(rows[c(3, 9), ], grade = c("I", "IV"))
  expect_error(predict(results$cox, wrong), "row 9.*IV", class = "sitefit_data_error")
})

test_that("a follow-up that the plan already has runs as that analysis", {
  again <- sitefit_glm(sites, status ~ hormon * age, binomial(link = "logit"))
  expect_identical(again$name, "logistic")
  expect_identical(coef(again), coef(results$logistic))
  curve <- sitefit_survfit(sites, Surv(rfstime, status) ~ hormon, years)
  expect_identical(as.data.frame(curve), as.data.frame(results$curve))
})

test_that("other follow-ups run under their own name, or are refused with the reason", {
  table <- sitefit_table(sites, ~visits, by = hormon, quartiles = FALSE, name = "by_arm")
  expect_equal(table[["hormon = TRUE"]][2], mean(rows$visits[rows$hormon]))
  expect_identical(summary(table)$name, "by_arm")
  expect_identical(nobs(sitefit_fit(sites, "count", subset = hormon == TRUE)), sum(rows$hormon))
  refusal <- expect_error(
    sitefit_coxph(sites, Surv(rfstime, status) ~ I(age > 61)),
    class = "sitefit_study_error"
  )
  expect_identical(refusal$code, "follow-up")
  expect_error(sitefit_coxph(sites, survival, ties = NA), class = "sitefit_study_error")
  expect_error(sitefit_coxph(plan, survival), "sitefit_local_sites()", fixed = TRUE)
  expect_error(sitefit_write(sites, tempfile()), "local ones")
})

test_that("results pass between R and Python whole", {
  folder <- withr::local_tempdir()
  files <- file.path(folder, c("all.json", "one.json", "again.json"))
  sitefit_write(results, files[1])
  sitefit_write(results$cox, files[2])
  exact <- python(paste(
    "import sys, sitefit", "sitefit.Results.load(sys.argv[1]).save(sys.argv[3])",
    "print(*map(float.hex, sitefit.Result.load(sys.argv[2]).params))",
    sep = "\n"
  ), files)
  expect_identical(scan(text = exact, quiet = TRUE), unname(coef(results$cox)))
  expect_identical(sitefit_read(files[3]), results)
  expect_identical(vcov(sitefit_read(files[2])), vcov(results$cox))

  page <- file.path(folder, "paper.html")
  labels <- list(variables = c(age = "Age at diagnosis"))
  expect_identical(sitefit_report(results$cox, page, labels), page)
  expect_match(readLines(page, warn = FALSE), "Age at diagnosis", all = FALSE)
})

test_that("closed sites say so", {
  close(sites)
  expect_error(sitefit_status(sites), "have stopped", class = "sitefit_setup_error")
})

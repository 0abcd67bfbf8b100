rows <- transform(trial, twice = 2 * age, cause = status * (1 + pid %% 2))
survival <- Surv(rfstime, status) ~ hormon * grade + age + log(size)
plan <- sitefit_plan("Every method", data = rows, disclosure = "pooled", analyses = list(
  cox = sitefit_analysis("cox", survival),
  logistic = sitefit_analysis("glm", status ~ hormon + age + grade, family = binomial),
  aliased = sitefit_analysis("glm", log(size) ~ age + twice + grade),
  ordinal = sitefit_analysis("ordinal", grade ~ age + hormon),
  multinomial = sitefit_analysis("multinomial", grade ~ age + hormon),
  weibull = sitefit_analysis("parametric-survival", Surv(rfstime, status) ~ hormon, times = 365),
  competing = sitefit_analysis("fine-gray", Surv(rfstime, cause) ~ hormon + age, cause = 1),
  lasso = sitefit_analysis("lasso", log(size) ~ age + hormon, lambdas = c(0.01, 0.001)),
  pca = sitefit_analysis("svd", ~ age + log(nodes), center = TRUE, rank = 2),
  mixed = sitefit_analysis("mixed", log(size) ~ age + (1 | site())),
  valid = sitefit_analysis("validation", model = "logistic"),
  treated = sitefit_analysis("propensity", hormon ~ age + grade),
  table = sitefit_analysis("table", ~ age + grade, by = hormon),
  summary = sitefit_analysis("summary", ~age),
  curve = sitefit_analysis("survival-curve", Surv(rfstime, status) ~ grade, estimator = "exact"),
  incidence = sitefit_analysis("cumulative-incidence", Surv(rfstime, cause) ~ hormon, cause = 1)
))
results <- suppressWarnings(sitefit_dry_run(plan, split(rows, rows$site)))
cox <- coxph(update(survival, ~ . + strata(site)), rows, control = tight_cox)

test_that("every method's rounded result prints, and draws each of its plots", {
  expect_named(results, plan$analyses$name)
  expect_all_shown(results)
  expect_identical(glance(results)$analysis, names(results))
})

test_that("a rounded model is R's own, to the steps that it names", {
  expect_rounded_fit(results$cox, cox)
  expect_identical(glance(results$cox)$BIC, round(BIC(results$cox)))
  columns <- model.matrix(~ hormon + age + grade, rows)
  expect_equal(predict(results$logistic, rows), drop(columns %*% coef(results$logistic)))
})

test_that("intervals and ratios have just the digits of the sites' own table", {
  for (fit in Filter(function(each) !is.null(each[["values"]][["se"]]), results)) {
    table <- fit$tables[[1]]
    is_ratio <- names(table)[3] != "lower 95%"
    ours <- tidy(fit, conf.int = TRUE, exponentiate = is_ratio)
    expect_equal(ours$estimate, table[[2 + is_ratio]], tolerance = 1e-12)
    expect_equal(ours$conf.low, table[["lower 95%"]], tolerance = 1e-12)
    expect_equal(ours$conf.high, table[["upper 95%"]], tolerance = 1e-12)
  }
  expect_equal(confint(results$cox, "gradeII", 0.9), rbind(c(0.26, 1.26)), ignore_attr = TRUE)
})

test_that("no number is printed with zeros that only pad its column", {
  for (name in c("cox", "aliased", "table", "curve")) {
    printed <- capture.output(print(results[[name]]), print(summary(results[[name]])))
    expect_identical(grep("[.][0-9]*0( |$)", printed, value = TRUE), character())
  }
  expect_output(print(results$cox), "gradeII +0[.]76 +2[.]14 +0[.]304 +2[.]5 +0[.]012 +[*] ")
})

test_that("vcov says why there is none, and the sites give what would need it", {
  error <- expect_error(vcov(results$cox), "digits = \"all\"", class = "sitefit_setup_error")
  expect_match(error$next_step, "tables$term_tests", fixed = TRUE)
  tables <- summary(results$cox)$tables
  crossed <- grep(":", names(coef(cox)))
  wald <- drop(coef(cox)[crossed] %*% solve(vcov(cox)[crossed, crossed], coef(cox)[crossed]))
  expect_equal(subset(tables$term_tests, term == "hormon:grade")$statistic, round(wald, 1))
  steps <- summary(results$cox)$values$rounding$subgroup_effects$estimate
  effects <- unname(coef(cox)[1] + coef(cox)[crossed])
  expect_equal(tables$subgroup_effects$coef, steps * round(effects / steps))
})

test_that("a whole curve is drawn in steps with its band, as far as each group's goes", {
  withr::local_pdf(NULL)
  grDevices::dev.control("enable")
  expect_message(plot(results$curve), "moves only after 3 events")
  calls <- lapply(grDevices::recordPlot()[[1]], `[[`, 2)
  drawn <- function(name) Filter(function(call) identical(call[[1]]$name, name), calls)
  lines <- lapply(Filter(function(call) call[[3]] == "l", drawn("C_plotXY")), `[[`, 2)
  bands <- drawn("C_polygon")
  groups <- split(tidy(results$curve), ~strata)
  expect_length(lines, 3)
  for (number in 1:3) {
    line <- lines[[number]]
    points <- groups[[number]]
    expect_true(all(diff(line$x) == 0 | diff(line$y) == 0))
    expect_identical(range(line$x), c(0, max(points$time)))
    expect_identical(line$y[findInterval(points$time, line$x)], points$estimate)
    expect_setequal(bands[[number]][[3]], c(1, points$conf.low, points$conf.high))
  }
  expect_lt(max(lines[[1]]$x), max(lines[[2]]$x))
})

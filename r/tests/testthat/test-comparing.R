smaller <- Surv(rfstime, status) ~ hormon + age
larger <- Surv(rfstime, status) ~ hormon + age + grade
plan <- sitefit_plan("Tests and effects", data = trial, disclosure = "pooled", analyses = list(
  small = sitefit_analysis("cox", smaller, effects = "hormon", times = 730),
  large = sitefit_analysis(
    "cox", larger,
    compare = "small", ph_test = "log", contrasts = list(high = c(gradeIII = 1, gradeII = -1)),
    shape = list(variable = "age", at = 70, reference = 50)
  ),
  who = sitefit_analysis("flow", by = hormon, steps = list(list(label = "Old", keep = "age >= 50")))
))
results <- sitefit_dry_run(plan, split(trial, trial$site))
in_r <- lapply(list(smaller, larger), function(each) coxph(update(each, ~ . + strata(site)), trial))

test_that("anova() gives the sites' comparison, or says what to ask for", {
  found <- anova(results$small, results$large, test = "Chisq")
  expect_equal(found$Df, 2)
  expect_lt(abs(found$Chisq - anova(in_r[[1]], in_r[[2]])$Chisq[2]), 0.11)
  expect_error(anova(results$small, results$small), "compare = \"small\"")

  by_term <- anova(results$large)
  expect_identical(rownames(by_term), c("hormon", "age", "grade"))
  expect_equal(by_term$Df, c(1, 1, 2))
  expect_equal(by_term[["Pr(>Chisq)"]][1:2], tidy(results$large)$p.value[1:2])
})

test_that("cox.zph() gives the test that was asked for, and serves R's own models too", {
  theirs <- survival::cox.zph(in_r[[2]], "log")$table
  expect_lt(max(abs(sitefit::cox.zph(results$large)$table - theirs)[, 1:2]), 0.11)
  expect_identical(sitefit::cox.zph(in_r[[2]], "log")$table, theirs)
  expect_error(sitefit::cox.zph(results$small), "ph_test = \"log\"")
})

test_that("update() and a prediction's errors name what to ask the sites for", {
  expect_error(update(results$small, . ~ . + size), "sitefit_fit.*hormon \\+ age \\+ size")
  expect_error(predict(results$small, trial, se.fit = TRUE), "`effects`")
})

test_that("print() shows whatever an option asked for", {
  expect_output(print(results$small), "Standardised risks")
  expect_output(print(results$large), "Proportional hazards.*against the model.*Contrasts.*shape")
  expect_equal(results$who$all, c(nrow(trial), sum(trial$age >= 50)))
  expect_all_shown(results)
})

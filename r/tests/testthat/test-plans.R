plan_of <- function(formula, ..., method = "cox") {
  sitefit_plan("A plan", list(one = sitefit_analysis(method, formula)), ...)
}

test_that("a plan is the one that Python makes, and each reads the other's file", {
  files <- c(withr::local_tempfile(), withr::local_tempfile())
  plan <- sitefit_plan(
    "Survival", list(
      cox = sitefit_analysis("cox", Surv(rfstime, status) ~ grade, subset = age > 40),
      glm = sitefit_analysis("glm", status ~ age, family = binomial("probit"), weights = nodes)
    ),
    variables = list(grade = list(levels = 1:3), age = list(range = c(0, 120), unit = "years")),
    subset = age >= 18, disclosure = "pooled", contact = "extension 12"
  )
  sitefit_write(plan, files[1])
  ids <- python("
import sys, sitefit
cox = {'method': 'cox', 'formula': 'Surv(rfstime, status) ~ grade', 'where': 'age > 40'}
options = {'family': 'binomial', 'link': 'probit', 'weights': 'nodes'}
plan = sitefit.Study(
    title='Survival', where='age >= 18', disclosure='pooled', contact='extension 12', version=3,
    analyses={'cox': cox, 'glm': {'method': 'glm', 'formula': 'status ~ age', 'options': options}},
    variables={'grade': {'levels': [1, 2, 3]}, 'age': {'range': [0, 120], 'unit': 'years'}},
)
plan.save(sys.argv[2])
print(plan.id, sitefit.Study.load(sys.argv[1]).id, end='')", files)
  expect_identical(ids, paste(plan$id, plan$id))
  expect_identical(sitefit_read(files[2])$analyses, plan$analyses)
  expect_output(print(plan), "rounded.*Cohort: age >= 18.*where age > 40.*grade +1, 2, 3")
})

test_that("a file's comments are kept", {
  files <- c(withr::local_tempfile(), withr::local_tempfile())
  expect_output(sitefit_command("new", files[1]), "Wrote")
  sitefit_write(sitefit_read(files[1]), files[2])
  expect_identical(readLines(files[2]), readLines(files[1]))
})

test_that("an example gives levels, labels and units, and nothing of any patient", {
  example <- data.frame(
    time = as.difftime(1:4, units = "weeks"), dead = c(TRUE, FALSE, NA, TRUE),
    stage = factor(c("late", "early", "late", NA), c("late", "early", "unknown")),
    arm = c("b", "a", NA, "b"), ecog = c(2, 0, 1, 0),
    age = structure(c(61, 47, 83, 55), label = "Age"),
    mrn = factor(paste0("MRN", 1:4)), family = paste0("FAM", 1:4), name = paste0("NAME", 1:4),
    later = c("x", "y", "x", "y")
  )
  plan <- plan_of(
    Surv(time, dead) ~ stage + arm + factor(ecog) + age + cluster(mrn) + strata(family),
    data = example, variables = "later"
  )
  expect_identical(plan$variables, list(
    time = list(unit = "weeks"), dead = list(levels = c("FALSE", "TRUE"), event = "TRUE"),
    stage = list(levels = c("late", "early", "unknown")), arm = list(levels = c("a", "b")),
    ecog = list(levels = c("0", "1", "2")), age = list(label = "Age"),
    later = list(levels = c("x", "y"))
  ))
  expect_false(grepl("MRN|FAM|NAME|83", plan$text))

  plan <- plan_of(
    Surv(time, dead) ~ . - name - family,
    data = example, patient = "mrn", variables = list(arm = list(levels = c("b", "a", "c")))
  )
  expect_named(plan$variables, c("time", "dead", "stage", "arm", "ecog", "age", "later"))
  expect_identical(plan$variables$arm$levels, c("b", "a", "c"))
  expect_false(grepl("MRN|FAM|NAME", plan$text))
})

test_that("codes that can only be groups become levels, unless they may be patients' own", {
  curve <- plan_of(Surv(rfstime, status) ~ meno, data = trial, method = "cumulative-incidence",
    disclosure = "pooled"
  )
  expect_identical(curve$variables$meno$levels, c("0", "1"))
  named <- transform(trial[1:30, ], name = paste("Patient", pid))
  for (formula in c(Surv(rfstime, status) ~ ., Surv(rfstime, status) ~ factor(pid))) {
    error <- expect_error(plan_of(formula, data = named), "occur once")
    expect_false(grepl("[0-9]", conditionMessage(error)))
  }
})

test_that("where R would code a factor otherwise, the plan warns", {
  example <- data.frame(y = 1:3, grade = ordered(1:3), arm = c("a", "", "b"))
  said <- capture_warnings(plan_of(y ~ grade + arm, data = example, method = "glm"))
  expect_match(said[1], "\"grade\" other contrasts")
  expect_match(said[2], "blank in \"arm\"")
  expect_silent(plan_of(grade ~ y, data = example, method = "ordinal"))
})

test_that("only what is written .(name) is taken from R, with all its digits", {
  age <- 50
  knots <- c(low = 1 / 3, high = 60)
  least <- -2
  condition <- quote(sex == "say \"F\"")
  analysis <- sitefit_analysis(
    "glm", y ~ age + ns(age, knots = .(knots)) + I(.(least)^2 * x),
    subset = .(condition) & age > .(age)
  )
  expect_identical(
    analysis$formula, "y ~ age + ns(age, knots = c(0.33333333333333331, 60)) + I((-2)^2 * x)"
  )
  expect_identical(analysis$where, "sex == \"say \\\"F\\\"\" & age > 50")
  for (written in list(~ age > 50, "age > 50", quote(age > 50))) {
    expect_identical(sitefit_analysis("count", subset = .(written))$where, "age > 50")
  }
  many <- paste0("gene", 1:3000)
  expect_identical(
    sitefit_analysis("svd", reformulate(many))$formula, paste0("~", paste(many, collapse = " + "))
  )
})

test_that("a wrong plan is an error that names the cause and the next step", {
  error <- expect_error(plan_of(Surv(rfstime, status) ~ scale(age)), class = "sitefit_study_error")
  expect_match(error$cause, "Analysis one")
  expect_match(error$next_step, "agreed numbers")
  expect_error(plan_of(Surv(rfstime, status) ~ agee, data = trial), "no column \"agee\"")
  dated <- transform(trial, seen = as.Date("2020-01-01") + rfstime)
  expect_error(plan_of(Surv(seen, status) ~ age, data = dated), "holds dates")
  expect_error(one_cox(variables = list(age = "years")), "not a name or a list")
  expect_error(one_cox(digits = 3), "not \"rounded\" or \"all\"", class = "sitefit_setup_error")
  expect_error(one_cox(version = 1), "not 2 or 3", class = "sitefit_setup_error")
  expect_error(sitefit_plan("t", list(sitefit_analysis("count"))), "name of its own")
  expect_error(sitefit_plan("t", sitefit_analysis("count")), "not a list of analyses")
  expect_error(sitefit_analysis("cox", Surv(t, d) ~ x, data = trial), "no `data`")
  expect_error(sitefit_analysis("glm", y ~ x, weights = .(c(1, 2))), "rows are at the sites")
  expect_error(sitefit_analysis("glm", y ~ .(trial$age)), "not 1 to 500")
  expect_error(sitefit_read(tempfile()), "Cannot read", class = "sitefit_setup_error")
})

test_that("the first release's study and result open", {
  fixtures <- Sys.getenv("SITEFIT_FIXTURES")
  skip_if(fixtures == "", "needs the checkout's tests/fixtures in SITEFIT_FIXTURES")
  folder <- file.path(fixtures, "format-1")
  stored <- dir(folder, "^result.*json$", recursive = TRUE, full.names = TRUE)[1]
  expect_equal(
    unname(coef(sitefit_read(stored))), jsonlite::fromJSON(stored)$outcome$values$coef,
    tolerance = 0
  )
  study <- sitefit_read(dir(folder, "^study.*toml$", recursive = TRUE, full.names = TRUE)[1])
  expect_identical(study$id, jsonlite::fromJSON(stored)$study_id)
})

test_that("a plan goes from its proposal to its follow-ups, across three real sites", {
  skip_on_os(c("windows", "mac", "solaris"))
  folder <- withr::local_tempdir()
  withr::local_envvar(SITEFIT_HOME = file.path(folder, "investigator"))
  analyses <- list(
    cox = sitefit_analysis("cox", Surv(rfstime, status) ~ hormon + age + grade + log(size)),
    logistic = sitefit_analysis("glm", status ~ hormon + age + grade, family = binomial)
  )
  draft <- sitefit_plan("Hormones", analyses, data = trial, disclosure = "pooled")
  expect_error(sitefit_propose(draft), "sitefit_init", class = "sitefit_setup_error")
  expect_message(me <- sitefit_init("Study lead"), "fingerprint")
  expect_error(sitefit_run(draft), "sitefit_add_sites", class = "sitefit_study_error")

  sites <- local_hospitals(split(trial, trial$site), me$card, folder)
  roster <- file.path(folder, "roster.json")
  cards <- vapply(unname(sites), `[[`, "", "card")
  said <- capture.output(sitefit_command("consortium", "new", "A; $(b)", cards, "--out", roster))
  expect_identical(said[1], "A; $(b)")
  fingerprint <- sub("Fingerprint: ", "", said[2])
  plan <- sitefit_add_sites(draft, consortium = "A; $(b)", fingerprint = fingerprint)
  expect_identical(plan$sites$name, names(sites))
  expect_identical(sitefit_add_sites(draft, cards)$id, plan$id)

  expect_identical(sitefit_propose(plan)$state, rep("pending", 3))
  refusal <- expect_error(sitefit_run(plan), class = "sitefit_refused")
  expect_identical(refusal$code, "pending")
  expect_true(refusal$site %in% names(sites) && nzchar(refusal$cause) && nzchar(refusal$next_step))

  for (site in sites) {
    steward(site, "consortium", "add", roster)
    steward(site, "consortium", "confirm", fingerprint)
    steward(site, "study", "approve", plan$id, "--days", "30", "--follow-ups")
  }
  standings <- sitefit_status(plan)
  expect_identical(standings$state, rep("approved", 3))
  expect_identical(round(as.numeric(standings$expires - Sys.time(), units = "days")), rep(30, 3))
  expect_identical(sitefit_check(plan)$passes, c(TRUE, TRUE))

  results <- sitefit_run(plan)
  expect_rounded_fit(results$cox, coxph(
    Surv(rfstime, status) ~ hormon + age + grade + log(size) + strata(site), trial,
    control = tight_cox
  ))
  expect_rounded_fit(
    results$logistic, glm(status ~ hormon + age + grade, binomial, trial, control = tight_glm)
  )
  expect_message(
    middle <- sitefit_coxph(plan, Surv(rfstime, status) ~ age + hormon, subset = grade == "II"),
    "Follow-ups left: 29 of 30"
  )
  expect_identical(middle$name, "cox_rfstime_status_on_age_hormon_where_grade_II")
  expect_rounded_fit(
    middle,
    coxph(
      Surv(rfstime, status) ~ age + hormon + strata(site), trial,
      subset = grade == "II", control = tight_cox
    )
  )
  expect_rounded_fit(
    sitefit_glm(plan, status ~ grade, binomial("probit")),
    glm(status ~ grade, binomial("probit"), trial, control = tight_glm)
  )

  expect_message(standings <- sitefit_status(plan), "Follow-ups left: 28 of 30")
  expect_identical(standings$follow_ups_left, rep(28L, 3))
  promoted <- sitefit_promote(plan, middle, name = "middle")
  expect_identical(promoted$analyses$name, c("cox", "logistic", "middle"))
  expect_match(promoted$text, paste0("amends = \"", plan$id, ".*was_follow_up = true"))
  expect_error(sitefit_promote(plan, results$cox), "not the result of one follow-up")

  # A site checks its log against the receipts in the file that R wrote.
  saved <- file.path(folder, "results.json")
  sitefit_write(results, saved)
  expect_match(steward(sites$north, "audit", "verify", "--receipts", saved), "matched: [1-9]")

  amended <- sitefit_plan("Hormones", analyses[1], trial, disclosure = "pooled", amends = plan)
  expect_match(amended$text, plan$id, fixed = TRUE)
  expect_identical(amended[c("version", "digits")], list(version = 3L, digits = "rounded"))
  stop_hospital(sites$valley)
  expect_warning(standings <- sitefit_propose(amended), "valley", class = "sitefit_incomplete")
  expect_identical(standings$state, c("pending", "pending", "error"))
  expect_identical(expect_error(sitefit_run(plan), class = "sitefit_unavailable")$site, "valley")

  # The run and both follow-ups make one report, although a site is down.
  kept <- sitefit_kept_results(plan)
  expect_length(kept, 4)
  expect_identical(coef(kept$cox), coef(results$cox))
  expect_output(print(kept), "rows, snapshots of 20")
  sitefit_report(kept, page <- file.path(folder, "paper.html"), only = c("cox", names(kept)[3]))
  lines <- readLines(page, warn = FALSE)
  expect_identical(
    vapply(names(kept)[3:4], function(name) any(grepl(paste0(name, ":"), lines)), NA),
    stats::setNames(c(TRUE, FALSE), names(kept)[3:4])
  )
  expect_error(sitefit_run(plan, final = TRUE), "Only a plan with `reruns`")
})

test_that("a plan with reruns has a final run, and a report leaves a refusal out", {
  plan <- sitefit_plan("Hormones", data = trial, reruns = 12, list(
    all = sitefit_analysis("count"), none = sitefit_analysis("count", subset = age > 200)
  ), disclosure = "pooled")
  expect_output(print(plan), "Interim runs: up to 12")
  plan <- sitefit_local_sites(plan, list(here = trial))
  withr::defer(close(plan))
  expect_warning(results <- sitefit_run(plan, final = TRUE), class = "sitefit_incomplete")
  expect_output(print(results), "rows, final, snapshots of 20")
  expect_true(glance(results)$final)
  page <- withr::local_tempfile(fileext = ".html")
  expect_message(sitefit_report(results, page), "left out of the report: none")
  expect_silent(sitefit_report(results, page, with_refused = TRUE))
})

test_that("a trial's real centres, down to two patients, give what coxph and glm give", {
  rows <- transform(subset(lung, !is.na(inst)), sex = factor(sex, labels = c("M", "F")))
  plan <- sitefit_plan("Lung cancer", data = rows, disclosure = "pooled", version = 2, list(
    cox = sitefit_analysis("cox", Surv(time, status == 2) ~ age + sex + wt.loss),
    logistic = sitefit_analysis("glm", I(status == 2) ~ age + sex, family = binomial)
  ))
  results <- sitefit_dry_run(plan, split(rows, rows$inst))
  expect_length(results$cox$sites, 18)
  expect_same_fit(results$cox, coxph(
    Surv(time, status == 2) ~ age + sex + wt.loss + strata(inst), rows,
    control = tight_cox
  ))
  expect_same_fit(
    results$logistic, glm(I(status == 2) ~ age + sex, binomial, rows, control = tight_glm)
  )
})

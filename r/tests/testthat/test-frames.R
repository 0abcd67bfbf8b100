halves <- function(rows) split(rows, rep_len(c("north", "river"), nrow(rows)))

test_that("factors, dates, missing values and any name arrive intact", {
  hostile <- "a \"b\", $(touch x) `c`; =1\\"
  regions <- c("Z\u00fcrich", "NA", hostile)
  sites <- c("G\u00f6teborg", "--a/b")
  with_seed <- function(code) withr::with_seed(1, code)
  rows <- with_seed(data.frame(
    check.names = FALSE,
    region = factor(sample(c(regions, NA), 400, TRUE), regions),
    dose = sample(c(1.234, 1 / 3, 1e-5, NA, NaN), 400, TRUE),
    code = factor(sample(c("01", "1"), 400, TRUE)),
    entry = as.Date("2019-01-01") + sample(700, 400),
    y = rnorm(400)
  ))
  names(rows)[2] <- "\u5242\u91cf (mg)"
  rows$exit <- rows$entry + with_seed(sample(900, 400, TRUE))
  rows$admitted <- as.POSIXct("2021-03-27 12:00", "Europe/Berlin") + 1:400 * 60.25
  rows$left <- as.POSIXlt(rows$admitted + with_seed(sample(200000, 400)), "America/St_Johns")
  rows$scaled <- scale(with_seed(runif(400)))
  rows$notes <- as.list(1:400)
  rows$exit[1:9] <- NA
  rows[391:400, c(1:7, 9)] <- NA
  rows$left[391:400] <- NA

  terms <- c("region", "`\u5242\u91cf (mg)`", "code", "days", "stay", "scaled")
  analyses <- list(
    glm = sitefit_analysis("glm", paste("y ~", paste(terms, collapse = "+"))),
    n = sitefit_analysis("count")
  )
  title <- "\u00c5rhus; $(x)"
  plan <- sitefit_plan(title, analyses, rows, variables = c("days", "stay"), digits = "all")
  expect_identical(plan$title, title)
  results <- sitefit_dry_run(plan, stats::setNames(halves(rows), sites), mapping = list(
    days = list(days_from = "entry", days_to = "exit"),
    stay = list(days_from = "admitted", days_to = "left")
  ))
  expect_setequal(results$glm$sites, sites)
  expect_identical(nobs(results$n), 400L)

  rows$days <- as.numeric(rows$exit - rows$entry)
  rows$stay <- as.numeric(difftime(rows$left, rows$admitted, units = "days"))
  rows$dose <- rows[[2]]
  theirs <- glm(y ~ region + dose + code + days + stay + scaled, data = rows)
  expect_equal(unname(coef(results$glm)), unname(coef(theirs)), tolerance = 1e-9)
  expect_identical(names(coef(results$glm))[2:4], c(paste0("region", regions[-1]), terms[2]))
  expect_identical(nobs(results$glm), nobs(theirs))
})

test_that("names arrive intact from a session whose locale has only ASCII", {
  skip_on_os("windows")
  said <- rscript(LC_ALL = "C", c(
    "rows <- data.frame(y = sin(1:60), x = cos(1:60), g = c('k\\u00f6n', 'm\u00e5n'))",
    "names(rows)[2] <- '\u00e5lder'",
    "one <- sitefit_analysis('glm', y ~ `\u00e5lder` + g, subset = g != 'k\\u00f6n' | y < 2)",
    "fit <- sitefit_dry_run(sitefit_plan('t', list(one = one), rows), list(a = rows))$one",
    "cat(nobs(fit), unlist(lapply(names(coef(fit))[-1], utf8ToInt)))"
  ))
  expect_identical(scan(text = said$stdout, quiet = TRUE), c(60, utf8ToInt("\u00e5ldergm\u00e5n")))
})

test_that("numbers arrive to the last bit, however many", {
  numbers <- withr::with_seed(2, c(rnorm(60000) * 10^runif(60000, -8, 8), NA))
  rows <- data.frame(y = 2 * sin(1:60) + cos(5:64)^3, x = sin(1:60))
  plan <- sitefit_plan("t", list(one = sitefit_analysis("glm", y ~ 0 + x)))
  fit <- sitefit_dry_run(plan, list(here = rows))$one
  expect_identical(unname(predict(fit, data.frame(x = numbers))), unname(coef(fit)) * numbers)
})

test_that("long ids stay apart", {
  rows <- data.frame(y = sin(1:80), x = cos(1:80 / 3), id = rep(1:40, 2))
  model <- sitefit_analysis("glm", y ~ x + cluster(id))
  plan <- sitefit_plan("t", list(one = model), rows, patient = "id")
  short <- sitefit_dry_run(plan, list(here = rows))$one
  rows$id <- bit64::as.integer64("9007199254740992") + rows$id
  long <- sitefit_dry_run(plan, list(here = rows))$one
  expect_identical(glance(long)$n.patients, 40L)
  expect_identical(tidy(long), tidy(short))
})

test_that("a column that a site would read otherwise than R is refused", {
  plan <- one_cox(variables = list(rfstime = list(unit = "days")))
  refused <- function(rows, pattern) {
    expect_error(sitefit_dry_run(plan, halves(rows)), pattern, class = "sitefit_data_error")
  }
  refused(transform(trial, age = factor(age)), "\"age\" is a factor")
  refused(transform(trial, grade = addNA(grade)), "NA as a level")
  refused(transform(trial, rfstime = as.difftime(rfstime, units = "weeks")), "in weeks.*has days")
  expect_error(sitefit_dry_run(plan, trial), "split(", fixed = TRUE)
  expect_error(sitefit_dry_run(plan, list(a = 1)), "not a data frame")
})

test_that("an error names the row, in R's words, and no file is left", {
  left_behind <- local_temporary_folder()
  rows <- transform(trial, grade = replace(as.character(grade), 14, "IV"))
  error <- expect_error(sitefit_dry_run(one_cox(), halves(rows)), class = "sitefit_data_error")
  expect_identical(error$site, "river")
  expect_match(error$cause, "The data frame, row 14, column \"grade\": \"IV\"")
  expect_match(error$next_step, "read_settings = list(missing = \"CODE\")", fixed = TRUE)
  expect_null(conditionCall(error))
  expect_identical(left_behind(), character())

  results <- sitefit_dry_run(one_cox(), halves(rows), read_settings = list(missing = "IV"))
  expect_identical(glance(results)$n, nrow(rows) - 1L)
  mapping <- list(grade = list(recode = c(IV = NA_character_)))
  expect_identical(tidy(sitefit_dry_run(one_cox(), halves(rows), mapping = mapping)), tidy(results))
  expect_identical(left_behind(), character())
})

test_that("in a dry run, a refusal by one site's rules is a refusal too", {
  data <- list(north = trial[1:300, ], small = trial[301:304, ])
  expect_warning(results <- sitefit_dry_run(one_cox(), data), class = "sitefit_incomplete")
  expect_error(results$cox, "At small", class = "sitefit_refused")
  expect_identical(nrow(glance(results)), 0L)
})

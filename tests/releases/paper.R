# A small paper, as a user of any release of the R package would write it.
# It saves what that user sees to the JSON file that its argument names.

library(sitefit)
rows <- survival::rotterdam[seq(1, 2982, by = 3), ]

plan <- sitefit_plan("Survival after breast cancer", data = rows, disclosure = "pooled", list(
  baseline = sitefit_analysis("table", ~ age + size, by = meno == 1),
  adjusted = sitefit_analysis("cox", Surv(dtime, death) ~ meno + age + size),
  curves = sitefit_analysis("survival-curve", Surv(dtime, death) ~ 1, times = c(1500, 2500, 3500))
))
plan <- sitefit_local_sites(plan, split(rows, rows$pid %% 2))
results <- sitefit_run(plan)
follow_up <- sitefit_glm(plan, death ~ age, family = binomial)
close(plan)

file <- tempfile(fileext = ".json")
sitefit_write(results, file)
results <- sitefit_read(file)

pdf(NULL)
plot(results$adjusted)
plot(results$curves)
print(results)
print(results$baseline)

jsonlite::write_json(digits = NA, path = commandArgs(trailingOnly = TRUE), list(
  errors = length(sitefit_errors(results)),
  estimates = tidy(results$adjusted, conf.int = TRUE),
  covariance = vcov(results$adjusted),
  predictions = predict(results$adjusted, rows[1:3, ]),
  curves = tidy(results$curves),
  follow_up = coef(follow_up)
))

# A small paper, as a user of any release of the R package would write it.
# It fails unless the results are those of R's own functions on the pooled rows.

library(sitefit)
library(survival)
rows <- rotterdam[seq(1, 2982, by = 3), ]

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

cox <- coxph(Surv(dtime, death) ~ meno + age + size + strata(pid %% 2), rows)
risks <- predict(cox, rows[1:3, ], reference = "zero")
stopifnot(
  length(sitefit_errors(results)) == 0,
  all.equal(tidy(results$adjusted)$estimate, unname(coef(cox)), tolerance = 1e-6),
  all.equal(vcov(results$adjusted), vcov(cox), tolerance = 1e-6),
  all.equal(unname(predict(results$adjusted, rows[1:3, ])), unname(risks), tolerance = 1e-6),
  identical(results$curves$time, c(1500, 2500, 3500)),
  all.equal(coef(follow_up), coef(glm(death ~ age, binomial, rows)), tolerance = 1e-6)
)

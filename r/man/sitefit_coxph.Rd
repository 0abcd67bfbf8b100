\name{sitefit_coxph}
\alias{sitefit_coxph}
\alias{sitefit_glm}
\alias{sitefit_survfit}
\alias{sitefit_table}
\alias{sitefit_fit}
\title{Run one analysis, or a follow-up}
\description{
Each runs one analysis across the sites of an approved plan. If the plan has that very analysis, it is
the one that runs. Any other is a follow-up, which needs no new review if every steward allows follow-ups.
}
\usage{
sitefit_coxph(plan, formula, ..., subset = NULL, weights = NULL, name = NULL,
              timeout = NULL, progress = NULL)

sitefit_glm(plan, formula, family = "gaussian", ..., subset = NULL,
            weights = NULL, name = NULL, timeout = NULL, progress = NULL)

sitefit_survfit(plan, formula, times = NULL, estimator = "exact", ...,
                subset = NULL, name = NULL, timeout = NULL, progress = NULL)

sitefit_table(plan, formula, by = NULL, ..., subset = NULL, name = NULL,
              timeout = NULL, progress = NULL)

sitefit_fit(plan, method, formula = NULL, ..., subset = NULL, weights = NULL,
            by = NULL, name = NULL, timeout = NULL, progress = NULL)
}
\arguments{
\item{plan}{An approved plan, or what \code{\link{sitefit_local_sites}} returned.}
\item{method, formula, \dots, subset, weights, by}{As for \code{\link{sitefit_analysis}}.}
\item{family}{As for \code{\link{glm}}, or \code{"negative-binomial"}.}
\item{times}{The times at which to give the curve. A rounded plan's follow-up may have up to 24.
  Otherwise it must use those of an analysis of the plan.}
\item{estimator}{\code{"exact"} gives what \code{survfit} gives at those times, and needs a pooled
  plan. \code{"kaplan-meier"} and \code{"actuarial"} first group the follow-up by them.}
\item{name}{What a report will call the analysis. By default it is named for what it computes, as in
  \code{glm_death_on_age_where_age_from_75}.}
\item{timeout, progress}{As for \code{\link{sitefit_run}}.}
}
\details{
A follow-up may use the plan's variables, their logarithms, the plan's own terms and filters, and
interactions of two variables. Its \code{subset} may choose declared levels, as in
\code{size == "<=20"} or \code{treated == TRUE}. In a plan with every digit, or at a site with a
stricter profile, it may bring no new number, as \code{age > 61} would.

In a rounded plan it may also use any method and its options, and conditions as terms or in its
\code{subset}, where \code{&} joins them. A condition compares one variable with a level or with a number of
at most two significant digits, as in \code{male == 0} or \code{age >= 75}. The outcome must be made from
variables that the plan uses as outcomes.

A steward grants a rounded plan 30 follow-ups, and can renew the grant. A message after each one says how
many are left, and so does \code{\link{sitefit_status}}. A repeat on the same rows is free. With every digit,
each follow-up uses up some of the plan's allowance instead. A site suspends a plan after many refusals.
So try yours first: give the plan and your own rows to \code{\link{sitefit_local_sites}}, and use what it
returns as \code{plan}. \code{\link{sitefit_promote}} takes a follow-up into the plan.

\code{sitefit_coxph} gives what \code{coxph} gives on the pooled rows with \code{strata(site)}.
If the plan's results are rounded, a follow-up's are rounded about twice as coarsely, since no steward
has read it.
}
\value{
A \link[=sitefit_result]{result}. A refusal is an \link[=sitefit_error]{error}.
}
\examples{
rows <- survival::rotterdam
plan <- sitefit_plan("Survival after breast cancer", data = rows, list(
  adjusted = sitefit_analysis("cox", Surv(dtime, death) ~ hormon + age + size)
))
plan <- sitefit_local_sites(plan, split(rows, ifelse(rows$year < 1988, "early", "late")))

sitefit_coxph(plan, Surv(dtime, death) ~ log(age), subset = size == "<=20")
sitefit_glm(plan, death ~ age + size, family = binomial)
sitefit_table(plan, ~ age, by = size, quartiles = FALSE)
close(plan)
}

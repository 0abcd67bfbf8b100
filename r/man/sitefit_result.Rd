\name{sitefit_result}
\alias{sitefit_result}
\alias{summary.sitefit_result}
\alias{coef.sitefit_result}
\alias{vcov.sitefit_result}
\alias{confint.sitefit_result}
\alias{nobs.sitefit_result}
\alias{logLik.sitefit_result}
\alias{predict.sitefit_result}
\alias{anova.sitefit_result}
\alias{update.sitefit_result}
\alias{cox.zph}
\alias{plot.sitefit_result}
\alias{tidy.sitefit_model}
\alias{glance.sitefit_result}
\alias{tidy}
\alias{glance}
\title{What a result can do}
\description{
A model's result answers as R's own models do. The result of a table, a count or a curve is a data
frame. Asking for what a result lacks is an error, as with the covariance of a lasso.
}
\usage{
\method{summary}{sitefit_result}(object, ...)
\method{coef}{sitefit_result}(object, complete = TRUE, ...)
\method{vcov}{sitefit_result}(object, complete = TRUE, ...)
\method{confint}{sitefit_result}(object, parm, level = 0.95, ...)
\method{nobs}{sitefit_result}(object, ...)
\method{logLik}{sitefit_result}(object, ...)
\method{predict}{sitefit_result}(object, newdata, type = NULL, times = NULL, se.fit = FALSE, ...)
\method{anova}{sitefit_result}(object, ..., test = NULL)
\method{update}{sitefit_result}(object, formula. = NULL, ...)
cox.zph(fit, ...)
\method{plot}{sitefit_result}(x, which = NULL, col = NULL, legend = NULL, ...)
\method{tidy}{sitefit_model}(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...)
\method{glance}{sitefit_result}(x, ...)
}
\arguments{
\item{object, x, fit}{A result.}
\item{se.fit}{It must be \code{FALSE}. The options \code{effects}, \code{shape} and
  \code{contrasts} give predictions with their intervals.}
\item{test}{It is not used, since the sites chose the test.}
\item{formula.}{Changes to the formula.}
\item{complete}{Whether to keep aliased terms, as \code{NA}.}
\item{parm}{Some terms, by name or number.}
\item{level, conf.level}{The coverage of the intervals.}
\item{newdata}{Your own rows. They stay on this machine, and no site is asked.}
\item{type}{What to predict. See below.}
\item{times}{For a parametric survival model, the times by which to give the risk.}
\item{which}{A plot's name or number. By default it is the first.}
\item{col}{A colour for each group.}
\item{legend}{Its place, such as \code{"bottomleft"}, or \code{FALSE} for none.}
\item{conf.int}{Whether to add intervals.}
\item{exponentiate}{Whether to give the estimates and intervals as ratios.}
\item{\dots}{For \code{plot}, arguments of \code{\link{plot.default}}, such as \code{main}.
  For \code{anova}, a second result.}
}
\details{
\code{AIC}, \code{BIC}, \code{deviance}, \code{df.residual} and \code{formula} work too. There are no
residuals or fitted values, since the rows are at the sites. These differ from what you may expect:
\itemize{
\item \code{confint} gives Wald intervals, where that of a \code{glm} profiles the likelihood. They use
  Student's t if the tests do.
\item \code{nobs} of a Cox or Fine-Gray model is its number of events, as in the package survival.
  In \code{glance}, \code{nobs} is the number of rows, as in broom. A propensity model has
  \code{n.treated} in place of \code{nevent}.
\item A Cox model's predictions are not centred. They are those of \code{coxph} with
  \code{reference = "zero"}.
\item \code{anova} of one model gives Wald's test of each term beside all the others. Of two models, it
  gives the test that the larger one asked for with \code{compare}, which names the smaller one.
\item \code{update} fits nothing. It stops with the call that asks the sites for the changed model.
\item \code{cox.zph} gives the test that the analysis asked for with \code{ph_test}. It passes any
  other model on to the package survival. If that package is attached later, write
  \code{sitefit::cox.zph}.
\item \code{vcov} leaves out an ordinal model's thresholds and a parametric model's scale.
  If the result is rounded, or the sites withheld the matrix, it is an error that says why.
\item In \code{tidy} of a curve, \code{std.error} is that of the estimate, as in
  \code{summary.survfit}.
}
\tabular{ll}{
\strong{Method} \tab \strong{Types of prediction, the default first} \cr
Cox, Fine-Gray \tab \code{"lp"}, \code{"risk"} \cr
GLM, mixed, propensity \tab \code{"link"}, \code{"response"}; with no random effect \cr
lasso \tab those of its family \cr
ordinal, multinomial \tab \code{"class"}, \code{"probs"}, \code{"link"} \cr
parametric survival \tab \code{"risk"}, \code{"median"}, \code{"lp"} \cr
SVD \tab \code{"scores"}
}
An entry of a table or a curve is withheld if it rests on a few patients. It is then \code{NA}, and the
data frame has a column \code{hidden} that is true in that row.

\code{plot} draws a rounded plan's whole survival curve or cumulative incidence, and its weighted curve
if it is pooled, as steps with their bands. Each group's curve ends at the last time that was released.
Any other curve is drawn as its released points, which are not joined.
Groups share a panel only at times that they all have, and otherwise get a panel each. If too few
points were released, it lists them in place of a figure. A message says which of these it did, and why.
}
\section{Rounded results}{
Unless the \link[=sitefit_plan]{plan} has \code{digits = "all"} or \code{version = 2}, the sites round
its results. \code{confint}, \code{tidy} and \code{glance} then leave out the digits that the rounding
has made meaningless. \code{predict} applies the rounded coefficients, and does not round again.

There is no covariance matrix. The list that \code{summary} returns has these instead:
\describe{
\item{\code{tables$term_tests}}{Wald's joint test of each term with several columns.}
\item{\code{tables$subgroup_effects}}{If the first term interacts with a factor, its coefficient and
  standard error within each further level of that factor.}
\item{\code{values$rounding}}{The step of each rounded number, under that number's own key.}
}
A whole curve's data frame has only a few round times. \code{tidy} gives every point of it.
}
\value{
\code{summary} returns a list. Its \code{coefficients} are a matrix as for \code{coxph} or \code{glm}.
Its \code{tables} are data frames, such as a curve's medians or a test of proportional hazards. Its
\code{values} are all the released numbers, under the keys that the manual gives. It also has
\code{warnings}, and \code{methods_text} for a paper.

\code{tidy} and \code{glance} return data frames with broom's columns. They are the generics that broom
uses, and work with it or without.
}
\examples{
rows <- survival::rotterdam
plan <- sitefit_plan("Survival after breast cancer", data = rows, list(
  adjusted = sitefit_analysis("cox", Surv(dtime, death) ~ hormon + age + size),
  curve = sitefit_analysis("survival-curve", Surv(dtime, death) ~ size, estimator = "exact")
), disclosure = "pooled")
results <- sitefit_dry_run(plan, split(rows, ifelse(rows$year < 1988, "early", "late")))

fit <- results$adjusted
summary(fit)
tidy(fit, conf.int = TRUE, exponentiate = TRUE)
glance(fit)
summary(fit)$tables$term_tests
summary(fit)$values$rounding$coef
predict(fit, head(rows), type = "risk")
plot(fit)

subset(results$curve, time == 2000)
plot(results$curve, xlab = "Days since surgery")
}

\name{sitefit_plan}
\alias{sitefit_plan}
\alias{sitefit_analysis}
\title{Write a plan}
\description{
A plan holds the analyses of a paper, and no data. Each hospital's steward reads it and approves it
once.
}
\usage{
sitefit_plan(title, analyses, data = NULL, variables = NULL, subset = NULL,
             disclosure = "site", patient = NULL, description = NULL,
             contact = NULL, amends = NULL, digits = NULL, version = NULL,
             reruns = NULL)

sitefit_analysis(method, formula = NULL, ..., subset = NULL, weights = NULL,
                 by = NULL)
}
\arguments{
\item{title}{What stewards will know the plan by.}
\item{analyses}{A list of what \code{sitefit_analysis} returns. Their names may have letters, digits,
  \code{_} and \code{-}.}
\item{data}{An example data frame, which tells what each variable is. Its factors should have every
  level that any site may have. Without it, a variable is a number unless \code{variables} gives it
  levels.}
\item{variables}{A list that adds to \code{data}, or overrides it. Under a variable's name, give a list
  with any of \code{levels}, \code{event}, \code{range}, \code{unit}, \code{label} and \code{meaning}.
  A bare name adds a variable that only a follow-up will use.}
\item{subset}{A condition on the rows, such as \code{age >= 18}. A plan's is its cohort, which an
  analysis's narrows. The plan's file calls it \code{where}.}
\item{disclosure}{\code{"site"} judges small numbers at each site alone. \code{"pooled"} judges them
  on all sites together, so that small hospitals can take part. Their stewards must then have
  confirmed a consortium's roster.}
\item{patient}{The name of the variable that tells patients apart, if one may have several rows.}
\item{description, contact}{Your purpose, and how a steward can reach you.}
\item{amends}{The approved plan that this one revises. It takes over that plan's sites, and their
  stewards see only what has changed. It keeps that plan's \code{version}, \code{digits} and
  \code{reruns}, unless you give them.}
\item{digits}{\code{"rounded"}, the default, has the sites round the results to what a paper prints.
  \code{"all"} asks for every digit and the covariance matrices. Stewards are warned of that, more
  analyses are refused, and some sites refuse the whole plan.}
\item{version}{The plan's format, which is 3 by default. A plan of version 2 always has every digit.}
\item{reruns}{How many interim runs on refreshed rows a rounded plan asks for, such as 12 for a year
  of monthly ones. They need no further act by a steward. See \code{final} in \code{\link{sitefit_run}}.}
\item{method}{One of those that \code{sitefit_command("methods")} lists, such as \code{"cox"},
  \code{"glm"}, \code{"table"} or \code{"survival-curve"}.}
\item{formula}{A formula, or its text.}
\item{\dots}{The method's options, such as \code{family = binomial}, \code{ties = "breslow"} or
  \code{times = c(365, 1825)}.}
\item{weights, by}{The weights of a model, and the groups of a table, in terms of the variables.}
}
\section{Keeping the plan of an existing script}{
Release 9030c99 of this package made plans of version 2. Add \code{version = 2} to a script from that
time, and it keeps its plan, every digit, and the id that the stewards have approved.
\code{digits = "all"} also keeps every digit, but the plan then has a new id.

The \command{sitefit} command of that release cannot make version 3. With it, a plan has version 2
and a message says so, and asking for \code{version = 3} or \code{digits = "rounded"} is an error.
}
\section{Formulas}{
The sites work a formula out, so it may use only the functions in the manual's \file{methods.md}. A term
must mean the same at every site: \code{scale(age)} and a spline without its knots are refused.

Every name in a formula, \code{subset}, \code{weights} or \code{by} is a variable at the sites. For the
value of an R object, write \code{.(name)}, as in \code{age > .(limit)}.

A Cox model is always stratified by site. Its status must be 0 and 1, logical, or a factor whose
\code{event} is named in \code{variables}.
}
\section{What is taken from the example}{
Every partner can read the plan, so it takes only the columns that it uses, and of those only this:
\tabular{ll}{
a factor \tab its levels, in order \cr
text \tab its distinct values, sorted \cr
a number \tab the same, if it is used only in \code{factor()}, as \code{by} or as a curve's group \cr
a logical \tab the levels \code{FALSE} and \code{TRUE} \cr
a \code{difftime} \tab its unit \cr
any column \tab its attribute \code{label}
}
It takes nothing of the \code{patient}, or of a variable that is used only as a group in
\code{strata()}, \code{cluster()} or a random term. It refuses over ten levels that mostly occur
once, since those may be ids.

Each level is compared with the first, even in an ordered factor, and a warning says where R would do otherwise. A \code{.} in a formula stands for
every column but the \code{patient}.
}
\value{
\code{sitefit_plan} returns a list of the class \code{sitefit_plan}. Its \code{id} is what the sites
approve. It also has \code{title}, \code{version}, \code{digits}, \code{variables}, and the data
frames \code{analyses} and \code{sites}. These are for reading: to change a plan, make it again.
}
\seealso{\code{\link{sitefit_dry_run}}, \code{\link{sitefit_run}}}
\examples{
older <- 60
sitefit_plan(
  "Survival after breast cancer",
  analyses = list(
    baseline = sitefit_analysis("table", ~ age + size, by = hormon == 1),
    adjusted = sitefit_analysis("cox", Surv(dtime, death) ~ hormon + age + size),
    relapse = sitefit_analysis("glm", recur ~ hormon, family = binomial,
                               subset = age >= .(older))
  ),
  data = survival::rotterdam,
  variables = list("nodes", age = list(label = "Age at surgery", unit = "years")),
  disclosure = "pooled"
)
}

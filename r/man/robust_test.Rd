\name{robust_test}
\alias{robust_test}
\alias{robust_test.matchit}
\alias{robust_test.data.frame}
\alias{robustz}
\title{One Answer from Many Matchings, and Whether One Matching Could Mislead}
\description{
The \emph{answer} is the average estimate over many matchings like yours, with its confidence
interval. It is the figure to report, since no seed or order of the rows decides it.

It also compares your matching with all the matchings that are at least as close and as balanced, with
random \emph{draws} from those, and with \emph{reruns} of a greedy program in random orders. The
verdict has three grades:
\describe{
  \item{proved}{Every such matching agrees with yours, and chance does not change your finding.}
  \item{stable}{Chance does not change your finding, though someone who chose a matching by its
    outcomes could.}
  \item{fragile}{Chance alone changes it, in more than 5\% of the reruns. If you state a
    \code{slack} or a \code{balance}, or there is no distance, the draws count instead.}
}
There is no grade if nothing was matched on, if too few pairs differ for any exact test to reject, or
if a one-sided test looks away from a clear effect. By default the test is the two-sided paired t-test.
}
\usage{
robust_test(data, \dots)

\method{robust_test}{matchit}(data, outcome, \dots, original = NULL, report = NULL,
  progress = interactive())

\method{robust_test}{data.frame}(data, treatment, outcome, \dots, report = NULL,
  progress = interactive())
}
\arguments{
  \item{data}{What \code{MatchIt::matchit()} returned, or a data frame with a row for each unit.}
  \item{treatment, outcome}{The names of those columns. A censored time is given as
    \code{Surv(time, event)}, with the table's columns, and its effect is a hazard ratio.}
  \item{\dots}{The options below, by name.}
  \item{original}{The data frame that \code{matchit()} was given. By default it is the one that
    the object holds with its fitted score. If that lacks the outcome, it is looked up by name.}
  \item{report}{A name that ends in \file{.html}, under which to save \link[=write_report]{the report}.}
  \item{progress}{Whether to show how the search is getting on.}
}
\section{Options}{
They are those of \code{robustz.robust_test} in Python. The manual spells them as the command's
flags: \samp{--drop-missing} is \code{drop_missing = TRUE}, \samp{--caliper age=3} is
\code{calipers = c(age = 3)}, and \samp{--covariate age} is \code{covariates = "age"}.

For any test:
\describe{
  \item{\code{alternative}}{\code{"two.sided"} (the default), \code{"greater"} or \code{"less"}.}
  \item{\code{alpha}}{The significance level, by default 0.05.}
  \item{\code{effect}}{\code{"risk-ratio"} for an outcome of 0 and 1. For a censored time,
    \code{"difference"} is that in the restricted mean survival time.}
  \item{\code{horizon}}{The end of that restricted mean, which the worst case is always of.}
  \item{\code{adjust}}{If \code{TRUE}, the difference is adjusted for the covariates by regression.}
  \item{\code{estimator}}{A function of your own, from one matching's rows, with the columns
    \code{set} and \code{weight}, to \code{c(estimate, standard_error)}. It is pooled like ours.}
  \item{\code{null}}{The effect to test, in the outcome's units. By default it is 0.}
  \item{\code{reference}}{What gives p: \code{"t"} (the default) for the p of
    \code{t.test(paired = TRUE)}, \code{"normal"}, or \code{"mcnemar"}.}
  \item{\code{slack}}{Count only matchings whose total distance is within this share of the least,
    such as 0.05. By default, your own matching sets it.}
  \item{\code{balance}}{Count only matchings whose groups' means are this close, as in
    \code{c(age = 1, educ = "0.1sd")}. A width without a name is for every covariate.}
  \item{\code{draws}, \code{reruns}, \code{seed}}{How many of each to make (500 by default, and 0 for
    none), and their seed. R's own random numbers are neither used nor changed.}
  \item{\code{time_limit}, \code{threads}}{The seconds for each run of the command, by default 300,
    and the number of threads.}
  \item{\code{details}}{If \code{TRUE}, every figure is worked out at once, and printed.}
  \item{\code{drop_missing}}{Leave out rows that lack a value in use, which are otherwise refused.}
  \item{\code{missing}}{Values that mean missing besides \code{NA}: \code{-99}, or for one column
    \code{c(age = -99)}.}
  \item{\code{not_missing}}{Values that are real data, given likewise. Without it, one such as 999 is
    refused if it lies far from the rest of its column.}
}
To describe a study in a data frame:
\describe{
  \item{\code{treated}, \code{control}, \code{treated_above}}{The groups' values, or a dose, unless
    the treatment is 0/1, true/false or yes/no.}
  \item{\code{covariates}, \code{exact}}{The names of columns in which a pair should be alike, and in
    which it must agree.}
  \item{\code{calipers}}{How close a pair must be, as in \code{c(age = 3, score = "0.2sd")}.}
  \item{\code{propensity}}{If \code{TRUE}, the covariates' fitted logit is the column
    \code{"propensity"}.}
  \item{\code{distance}}{\code{"mahalanobis"} (the default), \code{"propensity"}, or a column's name.}
  \item{\code{ratio}, \code{replace}, \code{estimand}}{The controls for each treated unit, whether one
    may be used again, and \code{"att"} or \code{"atc"}. They are read from a matching of your own.}
  \item{\code{set_column}, \code{partner_column}, \code{matching}}{Your own matching: as a column with
    an id for each set, as a column with each treated unit's partner, or as a data frame of
    \code{treated} and \code{control} ids. What \code{\link{matching}()} returns will also do.}
  \item{\code{pairs}}{A data frame of the pairs that may be used: \code{treated} and \code{control}
    ids, and any \code{distance}.}
  \item{\code{id}}{The column of ids. By default, they are the row names.}
  \item{\code{n}}{Without a matching of your own, the numbers of pairs to test, or \code{"max"}.}
  \item{\code{value_labels}, \code{date_order}, \code{max_class_pairs}}{See \samp{robustz test --help}.}
}
}
\section{What is taken from a matchit object}{
Its data, treatment, sets, ratio, replacement, estimand, distance, calipers, exact and anti-exact keys, and discarded units. Each
term of the formula is a covariate, including factors, transformations and interactions. Discarded
units get no partner, but count in the standard deviations, as they do in MatchIt's summary.
Covariates, keys and calipers that you give here are added to these.

Any method will do whose sets are all 1:k. The strata of \code{"cem"} with \code{k2k = TRUE} become an
exact key. A limit on reuse, sampling weights, \code{unit.id}, a negative caliper, a
distance matrix and the ATE are refused by name.

MatchIt 4.5.1 does not keep to a caliper on the score. If your matching breaks its own caliper, there
is a warning, and the caliper is left out.
}
\value{
A list of class \code{robust_test}, with the names that \samp{robustz test --json} has. It has
\link[=print.robust_test]{methods} to print, summarise and plot it. A figure that is not printed is
worked out on first use, by running the command again for them all. The main parts are:
\item{answer}{The pooled \code{estimate}, with its \code{standard_error}, \code{ci_low},
  \code{ci_high} and \code{p}, the matchings that it is \code{over}, and their \code{count}. It is
  \code{NULL} if nothing was matched on.}
\item{grade}{\code{"proved"}, \code{"stable"} or \code{"fragile"}, or else \code{NULL}.}
\item{cautions}{Why there is no grade, and whatever else qualifies the finding.}
\item{treated_level, control_level}{What the treatment column holds for each group.}
\item{yours, closest}{The paired test on your matching and on the closest, with
  \code{mean_difference}, \code{ci_low}, \code{ci_high}, \code{z}, \code{p} and Rosenbaum's
  \code{gamma}. Z divides by the differences' SD with n in its denominator, so the paired t is
  \code{z * sqrt((n - 1) / n)}.}
\item{draws, reruns}{The \code{share_rejecting}, and the \code{low}, \code{median} and \code{high}
  of \code{mean_difference}, \code{z} and \code{gamma}.}
\item{mean_difference, interval}{The range of the estimate over all matchings, and the interval that
  holds every matching's confidence interval.}
\item{results}{A data frame with the range of Z and p, for each number of pairs.}
\item{balance}{A data frame of standardised differences, before matching and in each matching.}
\item{notes}{Remarks on the data and the search, which are also shown as messages.}

Bad input gives an error of class \code{robustz_error}.
}
\references{
Follmann, D., Proschan, M. and Leifer, E. (2003). Multiple outputation: inference for complex clustered
data by averaging analyses from independent data. \emph{Biometrics} 59, 420--429.

Morucci, M., Noor-E-Alam, M. and Rudin, C. A robust approach to quantifying uncertainty in matching
problems of causal inference. \doi{10.48550/arXiv.1812.02227}
}
\seealso{
\code{\link{matching}}, \code{\link{reference_set}}, \code{\link{write_report}}, \code{\link{install_robustz}}, and
\code{vignette("lalonde", package = "robustz")}.
}
\examples{
\donttest{# These need the robustz command; see install_robustz().
if (requireNamespace("MatchIt", quietly = TRUE)) {
  m <- MatchIt::matchit(treat ~ age + educ + race + re74, data = MatchIt::lalonde)
  robust_test(m, outcome = "re78")
}

# Without a matching of your own, it starts from the closest one.
robust_test(mtcars, "am", "mpg", covariates = c("wt", "hp"), calipers = c(wt = 1), slack = 0.1)
}}

\name{print.robust_test}
\alias{print.robust_test}
\alias{summary.robust_test}
\alias{print.summary.robust_test}
\alias{plot.robust_test}
\alias{as.data.frame.robust_test}
\alias{as.list.robust_test}
\alias{with.robust_test}
\alias{$.robust_test}
\alias{[.robust_test}
\alias{[[.robust_test}
\title{Looking at the Result of a Robust Test}
\description{
\code{print} gives the answer, the worst case and the grade. \code{summary} adds the study, the ranges, the
balance, and a paragraph for a paper. \code{as.data.frame} gives the range of Z and p, with a row for
each number of pairs that was tested.

Indexing, \code{with} and \code{as.list} work as for any list, and work out the figures that they need.

\code{plot} shows the answer, your matching, and each matching that was averaged. Its band runs from
the least to the greatest estimate that someone could get by choosing a matching for its outcomes.
Reruns are not held to the limits on distance and balance, so they can lie outside it.
}
\usage{
\method{print}{robust_test}(x, \dots)
\method{summary}{robust_test}(object, \dots)
\method{print}{summary.robust_test}(x, digits = 3, \dots)
\method{plot}{robust_test}(x, xlim = NULL, xlab = NULL, \dots)
\method{as.data.frame}{robust_test}(x, row.names = NULL, optional = FALSE, \dots)
}
\arguments{
  \item{x, object}{What \code{\link{robust_test}()} returned, or its summary.}
  \item{digits}{The decimals of the standardised differences.}
  \item{xlim, xlab}{The axis's range and title.}
  \item{row.names, optional}{As for any data frame.}
  \item{\dots}{For \code{plot}, other arguments of \code{\link[graphics]{plot.default}}, such as
    \code{main}.}
}
\value{
\code{summary} returns a list of the \code{text}, the \code{balance} and the \code{write_up}.
\code{as.data.frame} returns a data frame, and the others return \code{x} invisibly.
}
\examples{
\donttest{test <- robust_test(mtcars, "am", "mpg", covariates = c("wt", "hp"), slack = 0.1)
summary(test)
plot(test)
as.data.frame(test)
}}

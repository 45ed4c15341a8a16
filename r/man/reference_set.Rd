\name{reference_set}
\alias{reference_set}
\title{The Matchings That the Answer Is the Average Of}
\description{
Runs the test again, with the same seed, and gives all its reruns or draws, for an analysis of your
own. To have such an analysis pooled, give it to \code{\link{robust_test}()} as \code{estimator}.
}
\usage{
reference_set(x, progress = interactive())
}
\arguments{
  \item{x}{What \code{\link{robust_test}()} returned.}
  \item{progress}{Whether to show how it is getting on.}
}
\value{
A data frame with a row for each member of each set: the number of its \code{matching}, its
\code{set}, its \code{role}, its \code{row} in your data, and its \code{weight}.
}
\examples{
\donttest{test <- robust_test(mtcars, "am", "mpg", covariates = c("wt", "hp"), reruns = 20)
head(reference_set(test))
}}

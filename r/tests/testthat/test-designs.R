rotterdam <- function() {
  needs_matchit()
  needs(requireNamespace("survival", quietly = TRUE), "survival")
  survival::rotterdam[seq(1, 2982, by = 3), ]
}

hormones <- hormon ~ age + meno + size + nodes

test_that("a censored time under several controls has coxph's figures, and a paragraph", {
  data <- rotterdam()
  data$cnsr <- 1 - data$death
  m <- MatchIt::matchit(hormones, data, ratio = 2)
  test <- quick(m, Surv(dtime, death))
  rows <- MatchIt::match.data(m, data = data)
  rows$share <- ifelse(rows$hormon == 1, 1, 1 / 2)
  fit <- survival::coxph(survival::Surv(dtime, death) ~ hormon, rows, share, cluster = subclass)
  expect_equal(test$yours$estimate, exp(coef(fit))[[1]], tolerance = 1e-7)
  expect_equal(test$yours$standard_error, sqrt(vcov(fit))[[1]], tolerance = 1e-7)
  expect_match(summary(test)$write_up, "1:2 without replacement.*hazard ratio")

  times <- with(data, survival::Surv(dtime, death + 1))
  expect_equal(quick(m, times)$yours$estimate, test$yours$estimate)
  expect_equal(quick(m, Surv(dtime, cnsr == 0))$yours$estimate, test$yours$estimate)
  expect_error(quick(m, Surv(0 * dtime, dtime, death)), "right-censored", class = "robustz_error")
  expect_error(quick(m, Surv(dtime, death + recur)), "values 0, 1, 2", class = "robustz_error")
})

test_that("every design has the estimate of MatchIt's weights", {
  data <- rotterdam()
  designs <- list(
    list(replace = TRUE), list(replace = TRUE, ratio = 2), list(estimand = "ATC"),
    list(estimand = "ATC", replace = TRUE), list(ratio = 2, max.controls = 4)
  )
  for (design in designs) {
    m <- suppressWarnings(do.call(MatchIt::matchit, c(list(hormones, data), design)))
    if (any(apply(m$match.matrix, 1, anyDuplicated, incomparables = NA) > 0)) { # MatchIt 4.5.1
      expect_error(quick(m, "dtime", original = data), "twice", class = "robustz_error")
      next
    }
    expected <- coef(stats::lm(dtime ~ hormon, data, weights = m$weights))[[2]]
    expect_equal(quick(m, "dtime", original = data)$yours$estimate, expected)
  }
})

test_that("an estimator in R is pooled over the matchings that reference_set() gives", {
  needs_command()
  data <- people()
  paired <- function(rows) {
    differences <- tapply(rows$y * rows$weight * (2 * rows$t - 1), rows$set, sum)
    c(mean(differences), stats::sd(differences) / sqrt(length(differences)))
  }
  test <- function(...) {
    suppressMessages(robust_test(data, "t", "y", covariates = "age", ratio = 2, reruns = 20, ...))
  }
  ours <- test()
  expect_equal(test(estimator = paired)$answer[-1], ours$answer[-1])

  lines <- reference_set(ours)
  each <- vapply(split(cbind(lines, data[lines$row, ]), lines$matching), paired, numeric(2))
  expect_equal(mean(each[1, ]), ours$answer$estimate)
  expect_error(test(estimator = function(rows) stop("my own fault")), "my own fault")
  expect_error(test(estimator = nrow), "two numbers", class = "robustz_error")
})

test_that("the twelve figures of the made-up cohort are met", {
  folder <- Sys.getenv("ROBUSTZ_DESIGNS")
  needs(nzchar(folder), "the folder tests/data/designs in ROBUSTZ_DESIGNS")
  cohort <- utils::read.csv(file.path(folder, "cohort.csv"))
  expected <- utils::read.csv(file.path(folder, "expected.csv"))
  effects <- list(
    difference = list("y"), "risk-ratio" = list("sick", effect = "risk-ratio"),
    adjusted = list("y", adjust = TRUE), "hazard-ratio" = list("months", event = "died")
  )
  for (k in seq_len(nrow(expected))) {
    design <- expected$design[[k]]
    own <- stats::setNames(list(design), if (design == "partner") "partner_column" else "set_column")
    study <- list(id = "id", distance = "score", covariates = c("age", "stage", "marker"))
    yours <- do.call(quick, c(list(cohort, "t"), effects[[expected$effect[[k]]]], own, study))$yours
    found <- c(yours$estimate, yours$standard_error)
    expect_equal(found, unlist(expected[k, 3:4], use.names = FALSE), tolerance = 1e-6)
  }
})

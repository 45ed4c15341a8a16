needs_matchit()
matchit <- function(...) {
  call <- match.call()
  call[[1]] <- quote(MatchIt::matchit)
  suppressWarnings(eval(call, parent.frame()))
}
lalonde <- MatchIt::lalonde
usual <- treat ~ age + educ + race + married + nodegree + re74 + re75

pairs_of <- function(m) {
  pairs <- cbind(rownames(m$match.matrix), m$match.matrix[, 1])
  unname(pairs[!is.na(pairs[, 2]), ])
}

ids_of <- function(test, which) matrix(row.names(matching(test, which)), ncol = 2, byrow = TRUE)

expect_as_in_r <- function(test, m, data, outcome, continuous) {
  pairs <- pairs_of(m)
  paired <- t.test(data[pairs[, 1], outcome], data[pairs[, 2], outcome], paired = TRUE)
  yours <- test$yours
  expect_equal(ids_of(test, "yours"), pairs)
  expect_equal(yours$mean_difference, unname(paired$estimate))
  expect_equal(yours$z * sqrt((yours$n - 1) / yours$n), unname(paired$statistic))
  expect_equal(yours$p, paired$p.value)
  expect_equal(c(yours$ci_low, yours$ci_high), as.vector(paired$conf.int))

  theirs <- summary(m)
  ours <- test$balance[match(continuous, test$balance$covariate), ]
  expect_equal(ours$before, unname(theirs$sum.all[continuous, "Std. Mean Diff."]))
  expect_equal(ours$yours, unname(theirs$sum.matched[continuous, "Std. Mean Diff."]))
}

expect_distances <- function(test, distances) {
  for (which in c("yours", "closest")) {
    expect_equal(test[[which]]$mean_distance, mean(distances[ids_of(test, which)]))
  }
}

mean_difference <- function(m, data) mean(data[pairs_of(m)[, 1], "y"] - data[pairs_of(m)[, 2], "y"])

designs <- list(
  "on the score" = list(),
  "with a caliper" = list(caliper = 0.2),
  "on Mahalanobis distance" = list(distance = "mahalanobis"),
  "with exact keys" = list(exact = ~ race + married),
  "with discarded units" = list(discard = "both")
)
for (name in names(designs)) {
  test_that(paste("the estimate, t and balance of a matching", name, "are R's own"), {
    m <- do.call(matchit, c(list(usual, data = quote(lalonde)), designs[[name]]))
    test <- suppressWarnings(quick(m, "re78"))
    expect_as_in_r(test, m, lalonde, "re78", c("age", "educ", "re74", "re75"))

    distances <- if (is.null(m$distance)) MatchIt::mahalanobis_dist(usual, lalonde) else
      abs(outer(m$distance, m$distance, "-"))
    expect_distances(test, distances)
    for (which in c("closest", "min", "max")) {
      other <- ids_of(test, which)
      expect_setequal(other[, 1], pairs_of(m)[, 1])
      expect_lte(mean(distances[other]), mean(distances[pairs_of(m)]) + 1e-9)
      expect_false(any(m$discarded[other]))
      for (key in all.vars(m$exact)) expect_equal(lalonde[other[, 1], key], lalonde[other[, 2], key])
    }
  })
}

test_that("transformed terms, factors and interactions are covariates, and removed ones are not", {
  data <- people()
  data$`größe (cm)` <- 150 + (seq_len(60) * 7) %% 45
  data$grade <- rep(1:3, 20)
  formula <- t ~ . - y - age - income - grade + poly(age, 2) + log(income) + factor(grade) +
    region:log(income)
  m <- matchit(formula, data = data, distance = "mahalanobis")
  test <- quick(m, "y")
  expect_as_in_r(test, m, data, "y", "log(income)")
  expect_equal(
    setNames(test$covariates$kind, test$covariates$name)[1:4],
    setNames(
      c("categories", "numbers", "numbers", "categories"),
      c("region", "größe (cm)", "log(income)", "factor(grade)")
    )
  )
  expect_equal(nrow(test$covariates), 8)
  expect_named(matching(test), c("pair", "role", "difference", names(data)))
})

test_that("the Mahalanobis distance is MatchIt's, also with a factor in an interaction", {
  data <- people()
  for (formula in c(t ~ age * region, t ~ age * region + poly(income, 2), t ~ income:region + age)) {
    m <- matchit(formula, data = data, distance = "mahalanobis")
    expect_distances(quick(m, "y"), MatchIt::mahalanobis_dist(formula, data))
  }
})

test_that("rows with equal covariates are at no distance at all", {
  data <- transform(people(), decade = age %/% 10 / 7)
  m <- matchit(t ~ decade + region, data = data, distance = "mahalanobis")
  space <- distance_space(m, data, terms(~ decade + region), NULL)
  expect_equal(nrow(unique(sapply(space$coordinates, sprintf, fmt = "%a"))), nrow(unique(m$X)))
})

test_that("CEM with k2k is tested within its strata", {
  data <- people(120)
  cem <- function(...) MatchIt::matchit(t ~ age + region, data, method = "cem", cutpoints = 3, ...)
  m <- MatchIt::matchit(t ~ age + region, data, method = "cem", cutpoints = 3, k2k = TRUE)
  test <- quick(m, "y")
  expect_equal(test$yours$mean_difference, mean_difference(m, data))
  strata <- cem()$subclass
  sizes <- table(strata[data$t == 0])[strata[pairs_of(m)[, 1]]]
  expect_equal(test$allowed_pairs, sum(sizes))

  m$call$cutpoints <- 30
  expect_error(robust_test(m, "y"), "no longer gives the strata")
})

test_that("a covariate may have hundreds of levels", {
  data <- withr::with_seed(4, data.frame(
    firm = factor(rep(1:210, each = 3)), size = rnorm(630), t = c(1, 0, 0), y = rnorm(630)
  ))
  m <- matchit(t ~ size + firm, data, exact = ~firm)
  expect_equal(quick(m, "y")$yours[c("n", "mean_difference")], list(
    n = 210, mean_difference = mean_difference(m, data)
  ))
})

test_that("calipers are kept, in SDs or in the column's units", {
  data <- people()
  m <- matchit(
    t ~ age + region, data = data, distance = "mahalanobis",
    caliper = c(age = 0.5, income = 15), std.caliper = c(TRUE, FALSE)
  )
  test <- quick(m, "y", slack = 10, balance = "5sd")
  gaps <- function(column) abs(outer(data[data$t == 1, column], data[data$t == 0, column], "-"))
  allowed <- gaps("age") <= 0.5 * sd(data$age) & gaps("income") <= 15
  expect_equal(test$allowed_pairs, sum(allowed[!is.na(m$match.matrix), ]))
  expect_match(summary(test)$text, "0.5sd caliper on 'age'.*'income' \\(width 15\\)")
  expect_match(summary(test)$write_up, "0.5 standard deviations in the variable 'age'.*15 in")
})

test_that("a caliper on the score is kept, unless MatchIt itself broke it", {
  data <- people()
  m <- matchit(t ~ age + income, data = data)
  widest <- max(abs(apply(pairs_of(m), 1, function(pair) diff(m$distance[pair]))))
  m$caliper <- setNames(widest, "")
  gaps <- abs(outer(m$distance[data$t == 1], m$distance[data$t == 0], "-"))
  expect_equal(quick(m, "y")$allowed_pairs, sum(gaps <= widest))
  m$caliper <- m$caliper * 0.999
  expect_warning(test <- quick(m, "y"), "did not keep to its caliper on 'propensity score' in 1 of")
  expect_equal(test$allowed_pairs, length(gaps))
})

test_that("other distances and anti-exact keys are MatchIt's own", {
  data <- people()
  m <- matchit(t ~ age + income, data = data, distance = "scaled_euclidean", antiexact = ~region)
  test <- quick(m, "y")
  distances <- MatchIt::scaled_euclidean_dist(t ~ age + income, data)
  expect_equal(test$yours$mean_distance, mean(distances[pairs_of(m)]))
  expect_equal(test$allowed_pairs, sum(outer(data$region[data$t == 1], data$region[data$t == 0], "!=")))

  m <- matchit(t ~ age + region, data = data, mahvars = ~ age + income)
  distances <- MatchIt::mahalanobis_dist(t ~ age + income, data)
  expect_equal(quick(m, "y")$yours$mean_distance, mean(distances[pairs_of(m)]))
})

test_that("the treated are those whom MatchIt took for treated", {
  data <- transform(people(), arm = factor(t, labels = c("care as usual", "new drug")), subclass = "own")
  row.names(data) <- NULL
  for (formula in c(arm ~ age, arm == "new drug" ~ age)) {
    m <- matchit(formula, data = data)
    expect_equal(ids_of(quick(m, "y"), "yours"), pairs_of(m))
  }
})

test_that("every output names the level that MatchIt took for treated", {
  data <- transform(people(), arm = factor(ifelse(t == 1, "placebo", "drug")))
  page <- withr::local_tempfile(fileext = ".html")
  test <- quick(matchit(arm ~ age, data = data), "y", report = page)
  expect_equal(c(test$treated_level, test$control_level), c("placebo", "drug"))
  printed <- list(capture.output(test), summary(test)$text, summary(test)$write_up, readLines(page))
  for (text in printed) expect_match(paste(text, collapse = " "), "arm( is|:| \\() ?placebo")
  expect_match(source_of(test)$picture$axis, "placebo (treated)", fixed = TRUE)
})

test_that("a missing outcome is refused, or its pair is dropped and the caliper keeps its width", {
  data <- people()
  m <- matchit(t ~ age, data = data, distance = "mahalanobis", caliper = c(age = 0.5))
  data[pairs_of(m)[1, 2], "y"] <- NA
  expect_error(quick(m, "y"), "missing values in 'y'", class = "robustz_error")
  test <- quick(m, "y", drop_missing = TRUE)
  expect_equal(ids_of(test, "yours"), pairs_of(m)[-1, ])
  expect_match(summary(test)$text, sprintf("(width %g)", 0.5 * sd(data$age)), fixed = TRUE)
})

test_that("what cannot be honoured is refused by name", {
  data <- people()
  refused <- function(why, ...) {
    m <- suppressWarnings(MatchIt::matchit(t ~ age, data = data, ...))
    expect_error(robust_test(m, "y"), why, class = "robustz_error")
  }
  refused("reuse.max", reuse.max = 2)
  refused("sampling weights", s.weights = rep(1:2, 30))
  refused("subclass matching", method = "subclass", subclass = 2)
  refused("cem matching", method = "cem")
  refused("holds no matching", method = NULL)
  refused("ATE", method = "cem", k2k = TRUE, estimand = "ATE")
  refused("distance matrix", distance = MatchIt::euclidean_dist(t ~ age, data))

  m <- matchit(t ~ age, data = data)
  expect_error(robust_test(m, "y", treatment = "t"), "`treatment` is taken from the matchit object")
})

test_that("the outcome comes from the table that the object holds, whatever its name now means", {
  first <- people()
  objects <- list()
  for (copy in list(first, transform(first, y = rev(y)))) {
    objects <- c(objects, list(matchit(t ~ age + income, data = copy)))
  }
  m <- objects[[1]]
  expect_message(table <- original_data(m, "y", NULL, environment()), "`copy` now has other values")
  expect_equal(table, first)
  expect_equal(quick(m, "y")$yours$mean_difference, mean_difference(m, first))
  expect_equal(quick(m, "y", original = copy)$yours$mean_difference, mean_difference(m, copy))
})

test_that("an outcome that was added after the matching is looked up, and that is said", {
  data <- people()[c("t", "age")]
  m <- matchit(t ~ age, data = data)
  data$y <- people()$y
  expect_message(table <- original_data(m, "y", NULL, environment()), "taken from `data`")
  expect_equal(table, data)
})

test_that("a name that stands for two tables with different outcomes is refused", {
  m <- local({
    data <- people()
    matchit(t ~ age, data = data, distance = "mahalanobis")
  })
  data <- transform(people(), y = -y)
  expect_error(robust_test(m, "y"), "two tables that differ in 'y'")
})

test_that("data that have changed since the matching are never taken for the original", {
  data <- first <- `row.names<-`(people(), NULL)
  m <- matchit(t ~ log(age), data = data, distance = "mahalanobis")
  data <- `row.names<-`(data[order(data$t, data$y), ], NULL)
  expect_error(robust_test(m, "y"), "'log\\(age\\)' differs.*as `original`")
  data <- transform(first, t = rev(t))
  expect_error(robust_test(m, "y"), "its treatment differs")
  data <- first[-1, ]
  expect_error(robust_test(m, "y"), "59 rows, and not 60")
  rm(data)
  expect_error(robust_test(m, "y"), "was not found")
  expect_equal(matching(quick(m, "y", original = first))$y, first[t(pairs_of(m)), "y"])
})

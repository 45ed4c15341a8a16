test_that("a missing value of any type is missing, and the text NA is not", {
  data <- within(people(), {
    whole <- age
    truth <- age > 40
    text <- c("NA", "ZA")[1 + truth]
    day <- as.Date("2020-01-01") + age
    moment <- as.POSIXct("2020-01-01", tz = "Asia/Tokyo") + 3600 * income
    span <- as.difftime(age, units = "weeks")
  })
  columns <- c("whole", "income", "truth", "text", "region", "day", "moment", "span")
  for (k in seq_along(columns)) data[k, columns[[k]]] <- NA
  data$income[[9]] <- NaN

  expect_error(quick(data, "t", "y", covariates = "whole"), "missing values in 'whole' \\(row 1\\)")
  test <- quick(data, "t", "y", covariates = columns, drop_missing = TRUE, n = "max")
  expect_equal(test$dropped_rows, 9)
  expect_equal(
    test$covariates$kind,
    c("numbers", "numbers", "numbers", "categories", "categories", "dates", "dates", "dates")
  )
  kept <- data[-(1:9), ]
  means <- test$balance$treated_mean[match(c("whole", "day", "text:ZA"), test$balance$covariate)]
  expect_equal(means, with(kept[kept$t == 1, ], c(mean(whole), mean(unclass(day)), mean(truth))))
})

test_that("a code for missing is refused until it is settled, for one column or for all", {
  data <- people()
  data$y[[1]] <- -999
  ask <- function(...) quick(data, "t", "y", exact = "region", n = "max", ...)
  expect_error(ask(), "-999.*`not_missing")
  expect_equal(ask(missing = c(y = -999), drop_missing = TRUE)$dropped_rows, 1)
  expect_equal(ask(missing = list(y = c(-999, -998)), drop_missing = TRUE)$dropped_rows, 1)
  expect_equal(ask(not_missing = -999)$dropped_rows, 0)
})

test_that("calipers are a named vector, and a date's counts in days", {
  data <- transform(people(), day = as.Date("2020-01-01") + round(income))
  test <- quick(data, "t", "y", calipers = c(age = 5, day = 20), exact = "region", n = 2:4)
  near <- function(x, width) abs(outer(x[data$t == 1], x[data$t == 0], "-")) <= width
  allowed <- with(data, near(age, 5) & near(unclass(day), 20) & near(unclass(region), 0))
  expect_equal(test$allowed_pairs, sum(allowed))
  expect_equal(as.data.frame(test)$n, 2:4)
})

test_that("times are read on their own clock", {
  withr::local_timezone("America/New_York")
  times <- as.POSIXct(c("2021-03-13 23:30:00", "2021-03-14 23:30:00", NA))
  for (given in list(times, as.POSIXlt(times))) {
    expect_equal(format(as_clock_time(given)), format(times))
  }
})

for (locale in c("C", "C.UTF-8")) {
  test_that(paste("odd names and non-ASCII text arrive as they are, in the locale", locale), {
    withr::local_locale(c(LC_CTYPE = locale))
    odd <- c("--größe = \"1\", $(ls)", "地域", "inf")
    data <- people()
    data$region <- c("Zürich", "東京", "<b>")[data$region]
    data$region[[which(data$region == "Zürich")[[1]]]] <- iconv("Zürich", "UTF-8", "latin1")
    unmarked <- `Encoding<-`(odd, "unknown")
    names(data)[1:3] <- unmarked[c(1, 3, 2)]
    row.names(data) <- paste0("é", seq_len(60))

    test <- quick(data, "t", "y", covariates = unmarked, calipers = setNames(9, odd[[1]]), n = "max")
    expect_equal(test$covariates$name, odd)
    expect_contains <- function(all, some) expect_equal(setdiff(some, all), character())
    expect_contains(test$balance$covariate, paste0("地域:", c("Zürich", "東京", "<b>")))
    expect_equal(test$covariates$levels[[2]], 3)
    expect_contains(row.names(data), row.names(matching(test)))
    error <- tryCatch(quick(data, "t", "Größe"), error = conditionMessage)
    expect_match(error, "unknown column 'Größe'", fixed = TRUE)
  })
}

test_that("a matching can be given by row names, or as matching() returned it", {
  data <- people()
  own <- data.frame(row.names(data)[data$t == 1], row.names(data)[data$t == 0][1:18])[-1, ]
  test <- quick(data, "t", "y", matching = own)
  expect_equal(row.names(matching(test)), as.vector(t(own)))
  again <- quick(data, "t", "y", matching = matching(test, "max"))
  expect_equal(again$yours$z, test$results$z_max)
})

test_that("columns that are not used may hold anything", {
  data <- people()
  plain <- quick(data, "t", "y", n = "max")
  data$nested <- lapply(data$age, function(age) list(age, mean))
  data$block <- matrix(1:120, 60)
  data$pair <- "mine"
  class(data) <- c("some_table", "data.frame")
  test <- quick(data, "t", "y", n = "max")
  expect_equal(test$results, plain$results)
  expect_equal(names(matching(test))[1:3], c("robustz_pair", "role", "difference"))
})

test_that("bad arguments are named", {
  data <- people()
  expect_error(robust_test(as.matrix(data)), "not of class matrix")
  expect_error(robust_test(data, "t", "y", "age"), "needs its name")
  expect_error(robust_test(data, "t", "y", calipers = c(1, age = 2)), "needs its column's name")
  expect_error(robust_test(data, "t", "y", covariates = ~age), "not of class formula")
  expect_error(robust_test(data, "t", "y", slack = NA), "`slack` has a missing value")
  expect_error(robust_test(data, "t", "y", exact = "a", exact = "b"), "given twice")
  expect_error(quick(data, "t", "y", caliper = c(age = 1)), "unknown argument 'caliper'.*calipers")
  expect_error(quick(data, "t", "y", alpha = "5%"), "alpha must be a number")
})

needs_command()
data <- people()
test <- robust_test(
  data, "t", "y", covariates = c("age", "income"), slack = 0.2, draws = 100, time_limit = Inf
)

command_on <- function(table, ...) {
  file <- withr::local_tempfile(fileext = ".csv")
  write.csv(table, file, row.names = FALSE)
  run(find_command(), c("test", file, "--treatment", "t", ...))
}

test_that("the result holds the command's JSON", {
  flags <- "--outcome y --covariate age --covariate income --slack 0.2 --draws 100 --json"
  json <- jsonlite::fromJSON(command_on(data, strsplit(flags, " ")[[1]])$stdout)
  expect_named(test, names(json))
  for (name in c("answer", "grade", "closest", "draws", "reruns", "results", "covariates")) {
    expect_equal(test[[name]], json[[name]])
  }
  expect_identical(as.data.frame(test), test$results)
})

test_that("the figures that are not printed are worked out once, on first use", {
  lazy <- robust_test(data, "t", "y", covariates = "age", n = "max", draws = 40)
  expect_null(unclass(lazy)$results)
  withr::with_envvar(c(ROBUSTZ_COMMAND = "no such command"), {
    expect_equal(c(lazy$answer$over, lazy[["reruns"]]$count), c("reruns", 500))
    expect_output(print(lazy), "Chosen by the outcomes")
    expect_error(lazy$results, "was not found")
  })
  expect_equal(with(lazy, results$n), 18)
  withr::local_envvar(ROBUSTZ_COMMAND = "no such command")
  expect_equal(lazy[c("draws", "grade")]$draws$count, 40)
  expect_identical(lapply(lazy, identity)$interval, lazy$interv)
})

test_that("an error has the command's message", {
  error <- tryCatch(robust_test(data, "t", "region"), error = identity)
  expect_s3_class(error, "robustz_error")
  file <- withr::local_tempfile(fileext = ".rds")
  saveRDS(data, file)
  printed <- run(find_command(), c("test", file, "--treatment", "t", "--outcome", "region"))$stderr
  expect_equal(paste0("error: ", conditionMessage(error), "\n"), printed)
})

test_that("print leads with the estimate, and summary adds the balance and the write-up", {
  expect_output(print(test), "^Effect of t \\(1 against 0\\) on y: ")
  printed <- paste(capture.output(summary(test)), collapse = " ")
  expect_match(printed, sprintf("Z runs from %.6f", test$results$z_min))
  expect_match(printed, sprintf("income +%.3f", test$balance$before[[2]]))
  expect_match(printed, "For a paper: Of 60 units, 18 were treated")
})

test_that("each matching is the user's own rows, and has its Z", {
  expected <- c(closest = test$closest$z, min = test$results$z_min, max = test$results$z_max)
  for (which in names(expected)) {
    found <- matching(test, which)
    expect_equal(found[names(data)], data[row.names(found), ])
    d <- with(found, y[role == "treated"] - y[role == "control"])
    expect_equal(found$difference, rep(d, each = 2))
    expect_equal(sqrt(18) * mean(d) / sqrt(mean((d - mean(d))^2)), expected[[which]])
  }
  expect_error(matching(test, "yours"), "no matching \"yours\"")
})

test_that("the plot spans the interval, and leaves the settings and the random numbers alone", {
  withr::local_pdf(withr::local_tempfile())
  withr::local_seed(1)
  before <- list(par("mar", "las"), .Random.seed)
  plot(test, main = "a title")
  expect_equal(list(par("mar", "las"), .Random.seed), before)
  expect_true(par("usr")[[1]] < test$answer$ci_low && test$answer$ci_high < par("usr")[[2]])
})

test_that("a saved result writes its report, with the call and without the data", {
  saved <- unserialize(serialize(test, NULL))
  file <- write_report(saved, withr::local_tempfile(fileext = ".html"))
  page <- paste(readLines(file, encoding = "UTF-8", warn = FALSE), collapse = " ")
  expect_match(page, "robust_test(data = data, treatment = ", fixed = TRUE)
  expect_match(page, sprintf("%.4f", test$closest$z), fixed = TRUE)
  expect_error(write_report(test, "no/such/folder/report.html"), "there is no folder")
})

test_that("the call in the report has no data, no ids and no folders", {
  typed <- function(...) as_typed(as.call(list(quote(f), ...)), "g")
  expect_equal(typed(data = data, n = 2), "g(data = data, n = 2)")
  expect_equal(typed(data = quote(read.csv("/clinic/all.csv"))), "g(data = data)")
  expect_equal(typed(data = quote(MatchIt::lalonde)), "g(data = MatchIt::lalonde)")
  expect_equal(typed(matching = quote(cbind("p1", "p2"))), "g(matching = matching)")
  expect_equal(typed(distance = c(0.2, 0.7)), "g(distance = distance)")
  expect_equal(typed(report = "/clinic/page.html"), "g(report = \"page.html\")")
})

test_that("a report does not replace another program's file", {
  file <- withr::local_tempfile(fileext = ".html", lines = "<p>My thesis</p>")
  expect_error(write_report(test, file), "is not replaced", class = "robustz_error")
  expect_equal(readLines(file), "<p>My thesis</p>")
})

test_that("the test is two-sided, by Student's t, and its cautions are printed", {
  expect_equal(c(test$alternative, test$reference), c("two-sided", "t"))
  crude <- quick(data, "t", "y", n = "max")
  expect_null(crude$grade)
  expect_match(crude$cautions, "unadjusted", all = FALSE)
  for (text in list(capture.output(crude), summary(crude)$write_up)) {
    expect_match(paste(text, collapse = " "), "Nothing was matched on")
  }
})

test_that("an infinite Z is a number", {
  constant <- quick(data.frame(t = c(1, 1, 0, 0), y = c(2, 2, 1, 1)), "t", "y")
  expect_identical(constant$results$z_max, Inf)
})

ask <- function(...) robust_test(people(), "t", "y", ...)

test_that("a missing command is an error that says how to install it", {
  withr::local_envvar(ROBUSTZ_COMMAND = NA, PATH = "/usr/bin:/bin", R_USER_DATA_DIR = tempfile())
  expect_error(ask(), "the robustz command was not found.*install_robustz\\(\\)")
  withr::local_envvar(ROBUSTZ_COMMAND = "/no/such/robustz")
  expect_error(ask(), "names '/no/such/robustz', which was not found.*install_robustz\\(\\)")
  withr::local_envvar(ROBUSTZ_COMMAND = withr::local_tempfile(lines = "not a program"))
  expect_error(ask(), "cannot be run.*install_robustz\\(\\)")
})

test_that("so is a command from before this package", {
  withr::local_envvar(ROBUSTZ_COMMAND = script("echo \"error: No such command '$1'.\" >&2; exit 2"))
  expect_error(ask(), "is too old.*install_robustz\\(\\)")
  withr::local_envvar(ROBUSTZ_COMMAND = script("echo '{\"result\": {}}' > $2/answer.json"))
  expect_error(ask(), "is too old")
})

test_that("a command that dies has its last words shown", {
  lines <- c("[ $2 = --help ] && echo --report-to && exit", "echo out of luck >&2; exit 9")
  withr::local_envvar(ROBUSTZ_COMMAND = script(lines))
  expect_error(ask(), "ended with status 9\nout of luck")
})

test_that("the command gets the user's library path, and not R's", {
  skip_on_os(c("windows", "mac"))
  withr::local_envvar(LD_LIBRARY_PATH = paste0(Sys.getenv("LD_LIBRARY_PATH"), ":/my/own/lib"))
  given <- strsplit(run(script("echo $LD_LIBRARY_PATH"), character())$stdout, "[:\n]")[[1]]
  expect_equal(c("/my/own/lib", R.home("lib")) %in% given, c(TRUE, FALSE))
})

test_that("notes are messages, and so is progress if it is asked for", {
  needs_command()
  data <- people()
  data$y[[1]] <- NA
  heard <- function(progress) {
    capture_messages(robust_test(data, "t", "y", n = 5, drop_missing = TRUE, progress = progress))
  }
  expect_equal(heard(FALSE), "note: dropped 1 row with missing values\n")
  expect_match(heard(TRUE), "^the answer", all = FALSE)
})

test_that("an interrupt ends the child, and removes the copy of the data", {
  needs_command()
  log <- withr::local_tempfile()
  # A child that is not killed outlasts the wait below.
  real <- paste(shQuote(find_command()), '"$@"; exec sleep 60')
  withr::local_envvar(ROBUSTZ_COMMAND = script(paste("echo $$ $2 >", shQuote(log)), real))
  is_first <- TRUE
  # Enough draws to be still at work when it is interrupted, and few enough to end if it is not.
  ended <- tryCatch(
    withCallingHandlers(ask(draws = 1e5, n = 5, progress = TRUE), message = function(message) {
      if (is_first) tools::pskill(Sys.getpid(), tools::SIGINT)
      is_first <<- FALSE
      invokeRestart("muffleMessage")
    }),
    interrupt = function(interrupt) "by the interrupt"
  )
  child <- scan(log, "", quiet = TRUE)
  expect_equal(ended, "by the interrupt")
  # On a busy machine, a killed process takes a moment to go.
  is_alive <- function() tools::pskill(as.integer(child[[1]]), 0)
  for (attempt in 1:100) if (is_alive()) Sys.sleep(0.1)
  expect_false(is_alive())
  expect_false(file.exists(child[[2]]))
})

test_that("the command is installed from the revision that this package came from", {
  git <- function(url) origin(list(RemoteType = "xgit", RemoteUrl = url, RemoteSha = "abc"))
  expect_equal(git("file:///src/robustz"), "git+file:///src/robustz@abc")
  expect_equal(git("git@example.invalid:us/z.git"), "git+ssh://git@example.invalid/us/z.git@abc")
  hosted <- list(
    RemoteType = "github", RemoteHost = "api.example.invalid", RemoteUsername = "us",
    RemoteRepo = "z", RemoteSha = "abc"
  )
  expect_equal(origin(hosted), "git+https://example.invalid/us/z@abc")
  expect_error(origin(list()), "say where robustz is")
  expect_error(install_robustz("robustz"), "neither a folder nor a git URL")
})

test_that("what install_robustz() installs is then found", {
  home <- withr::local_tempdir()
  withr::local_envvar(ROBUSTZ_COMMAND = NA, R_USER_DATA_DIR = home)
  expect_error(install_robustz(home, script("exit 1")), "needs Python 3.11 or later")
  failing <- script('[ "$1" = -c ] && exit', "echo no space left; exit 1")
  expect_error(suppressMessages(install_robustz(home, failing)), "installed:\nno space left")

  python <- script(
    '[ "$2" = venv ] && mkdir -p "$3/bin" && cp "$0" "$3/bin/python"',
    '[ "$2" = pip ] && echo "$@" >> "$(dirname "$0")/robustz"',
    "exit 0"
  )
  expect_message(installed <- install_robustz(home, python), "Installing robustz from")
  expect_equal(find_command(), installed)
  expect_match(readLines(installed), paste0("install.* ", normalizePath(home), "$"))
})

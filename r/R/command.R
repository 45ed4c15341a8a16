# Finding the robustz command, and running it on a request.

HOW_TO_INSTALL <- paste(
  "Run robustz::install_robustz(), which needs Python 3.11 or later. Or install it with pip,",
  "and put it on the path or name it in ROBUSTZ_COMMAND."
)

# The path of the command: that in ROBUSTZ_COMMAND, or else install_robustz()'s, or else the PATH's.
find_command <- function() {
  named <- Sys.getenv("ROBUSTZ_COMMAND")
  choices <- if (nzchar(named)) path.expand(named) else c(venv_program("robustz"), "robustz")
  found <- Filter(nzchar, ifelse(utils::file_test("-f", choices), choices, Sys.which(choices)))
  if (!length(found)) {
    what <- if (nzchar(named)) paste0("ROBUSTZ_COMMAND names '", named, "', which") else
      "the robustz command"
    refuse(what, " was not found. ", HOW_TO_INSTALL)
  }
  found[[1]]
}

# Runs the command in a temporary folder, and returns its answer. If `report` is a path, the HTML
# page is saved there. The notes in `heard` are not shown again.
ask_command <- function(request, progress, report = NULL, heard = character()) {
  if (!is.null(report)) check_report_path(report)
  command <- find_command()
  folder <- tempfile("robustz")
  dir.create(folder, mode = "0700")
  on.exit(unlink(folder, recursive = TRUE))
  write_request(request, folder)

  listener <- new_listener(progress, heard, function() apply_estimator(request, folder))
  on.exit(listener$clear(), add = TRUE)
  arguments <- c("answer-r", folder, if (!is.null(report)) c("--report-to", path.expand(report)))
  status <- run(command, arguments, stderr_line_callback = listener$hear)$status
  answer <- file.path(folder, "answer.json")
  if (!identical(status, 0L) || !file.exists(answer)) {
    refuse(why_no_answer(command, status, listener$others()))
  }
  answer <- jsonlite::read_json(answer)
  # An older command would have had other defaults, and no pooled answer.
  if (is.null(answer[["pending"]])) refuse(too_old(command))
  answer$heard <- listener$notes()
  if (isTRUE(request$wants_reference_set)) {
    answer$reference_set <- utils::read.csv(file.path(folder, "reference-set.csv"))
  }
  answer
}

# Answers the command, which waits for the user's estimate on the matching that it has left.
apply_estimator <- function(request, folder) {
  asked <- file.path(folder, "rows.bin")
  lines <- matrix(readBin(asked, "double", file.size(asked) / 8), ncol = 3, byrow = TRUE)
  rows <- request$tables$data[lines[, 1], , drop = FALSE]
  is_taken <- names(rows) %in% c("set", "weight")
  names(rows)[is_taken] <- paste0("original_", names(rows)[is_taken])
  rows[c("set", "weight")] <- list(as.integer(lines[, 2]), lines[, 3])
  estimate <- unlist(request$estimator(rows), use.names = FALSE)
  if (length(estimate) != 2 || !(is.numeric(estimate) || all(is.na(estimate)))) {
    refuse("`estimator` must return two numbers, an estimate and its standard error")
  }
  partial <- file.path(folder, "estimate.partial")
  writeBin(as.double(estimate), partial)
  file.rename(partial, file.path(folder, "estimate.bin"))
}

check_report_path <- function(path) {
  if (!is.character(path) || length(path) != 1 || !grepl("\\.html?$", path, ignore.case = TRUE)) {
    refuse("the report needs a name that ends in .html")
  }
  if (!dir.exists(dirname(path))) refuse("there is no folder ", dirname(path))
}

# On an interrupt, processx ends the child and all that it has started.
run <- function(command, arguments, ...) {
  tryCatch(
    processx::run(
      command, arguments, error_on_status = FALSE, cleanup_tree = TRUE, encoding = "UTF-8",
      env = child_environment(), ...
    ),
    c_error = function(error) refuse("'", command, "' cannot be run. ", HOW_TO_INSTALL)
  )
}

# The variables for a Python process: UTF-8 whatever the locale, and none of R's libraries.
child_environment <- function() {
  variables <- unclass(Sys.getenv())
  variables[c("PYTHONUTF8", "PYTHONIOENCODING")] <- c("1", "utf-8")
  # R puts its own folders first, where Python would find another build's libraries.
  script <- file.path(R.home("etc"), "ldpaths")
  if ("LD_LIBRARY_PATH" %in% names(variables) && file.exists(script)) {
    show <- 'LD_LIBRARY_PATH=; . "$0"; printf %s "$LD_LIBRARY_PATH"'
    r_folders <- strsplit(processx::run("/bin/sh", c("-c", show, script))$stdout, ":")[[1]]
    users <- setdiff(strsplit(variables[["LD_LIBRARY_PATH"]], ":")[[1]], r_folders)
    variables[["LD_LIBRARY_PATH"]] <- paste(users, collapse = ":")
  }
  variables
}

# The lines that fit into an error. R prints only the first 1,000 characters, and the cause
# comes last.
last_lines <- function(lines) {
  lines <- strtrim(lines, 300)
  lines[rev(cumsum(rev(nchar(lines) + 1))) <= 800]
}

# Shows the command's notes and progress as they come, calls `estimate` when it asks, and keeps its
# other lines.
new_listener <- function(progress, notes = character(), estimate = NULL) {
  others <- character()
  width <- 0
  show <- function(text) {
    if (width > 0) message("\r", strrep(" ", width), "\r", appendLF = FALSE)
    text <- strtrim(text, getOption("width") - 1)
    if (nzchar(text)) message(text, appendLF = FALSE)
    width <<- nchar(text, "width")
  }
  hear <- function(line, ...) {
    if (line == "estimate:") {
      estimate()
    } else if (startsWith(line, "progress: ")) {
      if (progress) show(sub("progress: ", "", line, fixed = TRUE))
    } else if (startsWith(line, "note: ")) {
      show("")
      if (!line %in% notes) message(line)
      notes <<- union(notes, line)
    } else {
      others <<- c(others, line)
    }
  }
  list(hear = hear, clear = function() show(""), others = function() others,
       notes = function() notes)
}

# The message for a run that failed, from the `lines` that it left on standard error.
why_no_answer <- function(command, status, lines) {
  is_broken <- "Traceback (most recent call last):" %in% lines
  if (!is_broken && !knows_r(command)) return(too_old(command))
  errors <- lines[startsWith(lines, "error: ")]
  if (length(errors)) return(sub("error: ", "", errors[[length(errors)]], fixed = TRUE))
  heading <- paste0("the robustz command '", command, "' ended with status ", status)
  paste(c(heading, last_lines(lines)), collapse = "\n")
}

too_old <- function(command) {
  paste0(
    "the robustz command '", command, "' is too old for this package. ", HOW_TO_INSTALL,
    if (nzchar(Sys.getenv("ROBUSTZ_COMMAND"))) " ROBUSTZ_COMMAND names it now, so change or unset that."
  )
}

# Whether the command has the hidden `answer-r` that this package calls.
knows_r <- function(command) {
  grepl("--report-to", run(command, c("answer-r", "--help"))$stdout, fixed = TRUE)
}

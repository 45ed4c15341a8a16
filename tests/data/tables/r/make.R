# Writes the made-up files beside it. It needs haven, tibble, data.table, bit64 and hms.
latin1 <- function(text) iconv(text, "UTF-8", "latin1")
plain <- data.frame(t = c(1L, 1L, 0L, 0L), y = c(5, 7.5, 1, 2), x = c(1, 9, 2, 10))

kinds <- within(plain, {
  count <- c(3L, NA, -1L, 0L)
  amount <- c(0.5, NA, NaN, -2)
  flag <- c(TRUE, NA, FALSE, TRUE)
  word <- c("NA", NA, "Köln", latin1("Köln"))
  group <- factor(c("b", NA, "a", "b"), levels = c("b", "unused", "a"))
  with_na_level <- addNA(factor(c("10", NA, "20", "10")))
  grade <- ordered(c("low", "high", NA, "low"), levels = c("low", "high"))
  day <- as.Date(c("1970-01-11", NA, "9999-12-31", "1969-12-31"))
  whole_day <- data.table::as.IDate(c("1970-01-11", NA, "1970-01-01", "1969-12-31"))
  berlin <- as.POSIXct(c("2021-10-30 00:00", NA, "2021-11-01 00:00", "2021-11-01 12:00"), "Europe/Berlin")
  no_zone <- .POSIXct(c(0, NA, 86400, 129600))
  wait <- as.difftime(c(1, NA, 2.5, 4), units = "weeks")
  clock <- hms::hms(c(60, NA, 0, 3600))
  long_id <- bit64::as.integer64(c("1152921504606846977", NA, "7", "0"))
  coded <- haven::labelled(c(2, 2, 1, haven::tagged_na("a")), c(placebo = 1, drug = 2, refused = haven::tagged_na("a")))
  survey <- haven::labelled_spss(c(1, 99, -5, 2), c(refused = 99), na_values = 99, na_range = c(-9, -1))
  scaled <- scale(x, center = 1, scale = 2)
  sequence <- 11:14
  sorted <- sort(c(4, 2, 3, 1))
  spelt <- as.character(c(7L, NA, 8L, 9L))
  never <- as.Date("1970-01-01") + c(0, Inf, 1, 2)
  roots <- complex(real = 1:4, imaginary = 1)
  bytes <- as.raw(1:4)
})
kinds$nested <- list(1:2, "a", NULL, list(3, mean))
kinds$matrix <- matrix(1:8, 4)
kinds$inner <- data.frame(a = 1:4, b = letters[1:4])
kinds[[latin1("größe")]] <- c(1, 2, 3, 4)
rownames(kinds) <- c("ann", "bob", "cy", "di")
saveRDS(kinds, "kinds.rds")
saveRDS(kinds, "kinds-version-2.rds", version = 2, compress = "bzip2")
save(kinds, file = "kinds-ascii.RData", ascii = TRUE, compress = "xz")
writeBin(memCompress(serialize(kinds, NULL, xdr = FALSE), "xz"), "kinds-native.rds")

saveRDS(plain, "plain.rds", compress = FALSE)
saveRDS(tibble::as_tibble(plain), "tibble.rds", compress = "xz")
saveRDS(data.table::data.table(plain, key = "t")[4:1], "data-table.rds")
save(plain, file = "plain-version-2.RData", version = 2, compress = FALSE)
saveRDS(list(notes = "none", inner = list(data = plain)), "list.rds")
saveRDS(as.matrix(plain), "matrix.rds")
unmarked <- transform(plain, town = iconv(c("Plzeň", "Plzeř", "Plzeň", "Plzeř"), "UTF-8", "CP1250", mark = FALSE))
saveRDS(unmarked, "unmarked.rds", version = 2)

old <- transform(plain, y = -y)
OLD <- transform(plain, y = 2 * y)
wider <- transform(plain, age = c(30, 50, 31, 52))
save(old, OLD, plain, wider, file = "several.RData")

beside <- list2env(list(
  plain = plain,
  fit = glm(t ~ y + x, gaussian, plain),
  parts = split(plain, plain$t),
  compiled = compiler::cmpfun(function(a, b = 2) for (i in a) print(function(z = i) z + b)),
  of_base = base::mean,
  builtin = sum,
  bytes = as.raw(1:5),
  package = as.environment("package:stats"),
  huge = 1:1e9,
  formula = y ~ x,
  object = getClass("numeric"),
  lookup = data.frame(code = 1:2)
))
beside$scope <- new.env()
delayedAssign("later", 1 + 1, assign.env = beside$scope)
for (number in 1:600) assign(paste0("v", number), 0, beside)
suppressWarnings(save(list = ls(beside), envir = beside, file = "workspace.RData", compress = "xz"))

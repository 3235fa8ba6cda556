# Fit mgcv's bam, and print its CPU seconds: `Rscript peer.R ROWS FAMILY PERIOD COVARIATE...`.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
period <- as.numeric(arguments[3])
distinct <- c(
  nrow(unique(rows[c("east", "north")])), length(unique(rows$time)), length(unique(rows$cycle))
)
k <- pmin(c(100, 30, 12, 30, 10, 6), distinct)

smooths <- function(by) c(
  sprintf("s(east, north, k = %d%s)", k[1], by),
  sprintf("s(time, bs = 'cr', k = %d%s)", k[2], by),
  sprintf("s(cycle, bs = 'cc', k = %d%s)", k[3], by),
  sprintf("ti(east, north, time, d = c(2, 1), bs = c('tp', 'cr'), k = c(%d, %d)%s)", k[4], k[5], by),
  sprintf("ti(east, north, cycle, d = c(2, 1), bs = c('tp', 'cc'), k = c(%d, %d)%s)", k[4], k[6], by)
)
formula <- reformulate(unlist(lapply(c("", paste(", by =", arguments[-(1:3)])), smooths)), "y")
used <- system.time(
  bam(formula, get(arguments[2]), rows, discrete = TRUE, knots = list(cycle = c(0, period)))
)
cat(used[["user.self"]] + used[["sys.self"]])

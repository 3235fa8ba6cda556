# Fit mgcv's bam: `Rscript mgcv.R FOLDER SIZE PERIOD ERRORS`.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
period <- as.numeric(arguments[3])
errors <- arguments[4] == "True"

# Basis sizes: space, time and cycle as main effects, then the same three in the interactions.
k <- list(standard = c(100, 30, 12, 30, 10, 6), large = c(200, 60, 24, 45, 14, 8))[[arguments[2]]]

cells <- read.csv(file.path(folder, "cells.csv"))
cells$cycle <- cells$time %% period
seen <- cells[!is.na(cells$y), ]
k <- pmin(k, sapply(seen[c("site", "time", "cycle")], function(v) length(unique(v))))

smooths <- function(by) c(
  sprintf("s(east, north, k = %d%s)", k[1], by),
  sprintf("s(time, bs = 'cr', k = %d%s)", k[2], by),
  sprintf("s(cycle, bs = 'cc', k = %d%s)", k[3], by),
  sprintf("ti(east, north, time, d = c(2, 1), bs = c('tp', 'cr'), k = c(%d, %d)%s)", k[4], k[5], by),
  sprintf("ti(east, north, cycle, d = c(2, 1), bs = c('tp', 'cc'), k = c(%d, %d)%s)", k[4], k[6], by)
)
formula <- reformulate(c(smooths(""), smooths(", by = x2"), smooths(", by = x3")), "y")

used <- system.time(
  model <- bam(formula, data = seen, discrete = TRUE, knots = list(cycle = c(0, period)))
)

peak <- "null"
if (file.exists("/proc/self/status")) {
  line <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
  peak <- as.numeric(gsub("\\D", "", line)) * 1024 / 1e9
}
writeLines(
  sprintf(
    '{"seconds": %f, "cpu_seconds": %f, "peak_gb": %s, "columns": %d, "version": "mgcv %s"}',
    used[["elapsed"]], used[["user.self"]] + used[["sys.self"]], peak, length(coef(model)),
    packageVersion("mgcv")
  ),
  file.path(folder, "cost.json")
)

# The intercept is the prediction at x = 0, and a slope is the change for a unit of its covariate.
coefficients_by <- function(evaluate, at) {
  base <- evaluate(transform(at, x2 = 0, x3 = 0))
  list(
    base,
    evaluate(transform(at, x2 = 1, x3 = 0)) - base,
    evaluate(transform(at, x2 = 0, x3 = 1)) - base
  )
}
fields <- unlist(coefficients_by(function(at) as.vector(predict(model, at)), cells))

if (errors) {
  standard_error <- function(rows) {
    used <- colSums(rows != 0) > 0
    rows <- rows[, used, drop = FALSE]
    sqrt(rowSums((rows %*% model$Vp[used, used]) * rows))
  }
  design <- function(at) predict(model, at, type = "lpmatrix")
  fields <- c(fields, unlist(lapply(coefficients_by(design, cells), standard_error)))
}
writeBin(as.vector(fields), file.path(folder, "fields.bin"))

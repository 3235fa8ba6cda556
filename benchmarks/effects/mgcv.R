# Fit mgcv by REML and predict the held-out rows: `Rscript mgcv.R FOLDER FORMULA FITTER`.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(file.path(arguments[1], "rows.csv"))
seen <- transform(rows[rows$held == 0, ], zone = factor(zone))
held <- rows[rows$held == 1, ]
formula <- as.formula(arguments[2])

used <- system.time(model <- switch(
  arguments[3],
  gam = gam(formula, poisson, seen, method = "REML"),
  bam = bam(formula, poisson, seen, discrete = TRUE)
))

# A zone that was not fitted has the level zero.
known <- held$zone %in% seen$zone
held$zone <- factor(ifelse(known, held$zone, levels(seen$zone)[1]), levels(seen$zone))
means <- ifelse(
  known,
  predict(model, held, type = "response"),
  predict(model, held, type = "response", exclude = "s(zone)")
)
writeLines(format(c(used[["user.self"]] + used[["sys.self"]], means), digits = 12))

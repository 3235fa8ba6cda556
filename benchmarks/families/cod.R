# Held-out means for one fold of the trawls: `Rscript cod.R FOLDER FORMULA`.
suppressPackageStartupMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
trawls <- read.csv(file.path(given[1], "trawls.csv"))
spent <- system.time(
  model <- gam(as.formula(given[2]), data = trawls[trawls$held == 0, ], family = tw(), method = "REML")
)
means <- predict(model, trawls[trawls$held == 1, ], type = "response")
found <- c(spent[["user.self"]] + spent[["sys.self"]], model$family$getTheta(TRUE), means)
writeBin(as.vector(found), file.path(given[1], "found.bin"))

# REML for ridge-penalised blocks of columns: `Rscript penalised.R FOLDER`.
# The folder has cells.csv, with y, weight, x2 and x3, and term1.csv, term2.csv … with the blocks.
suppressPackageStartupMessages(library(mgcv))
folder <- commandArgs(trailingOnly = TRUE)[1]
cells <- as.list(read.csv(file.path(folder, "cells.csv")))
blocks <- paste0("term", seq_along(list.files(folder, "^term")))
ridges <- list()
for (name in blocks) {
  cells[[name]] <- as.matrix(read.csv(file.path(folder, paste0(name, ".csv")), header = FALSE))
  ridges[[name]] <- list(diag(ncol(cells[[name]])))
}
model <- gam(
  reformulate(c("x2", "x3", blocks), "y"), data = cells, weights = weight, paraPen = ridges,
  method = "REML", control = gam.control(newton = list(conv.tol = 1e-10))
)
found <- list(
  loglik = -model$gcv.ubre, sigma2 = model$reml.scale, edf = sum(model$edf),
  tau2 = model$reml.scale / model$sp, coefficients = coef(model),
  covariance = model$Vp * model$reml.scale / model$sig2
)
for (name in names(found)) writeBin(as.vector(found[[name]]), file.path(folder, paste0(name, ".bin")))

# Predict test.csv from train.csv: `Rscript bam.R FOLDER FORMULA FAMILY`.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
train <- read.csv(file.path(arguments[1], "train.csv"))
test <- read.csv(file.path(arguments[1], "test.csv"))
new <- rep(FALSE, nrow(test))
if ("level" %in% names(train)) {
  new <- !(test$level %in% train$level)
  test$level[new] <- train$level[1]
  train$level <- factor(train$level)
  test$level <- factor(test$level, levels(train$level))
}
model <- bam(as.formula(arguments[2]), data = train, family = arguments[3], discrete = nrow(train) > 1000)
found <- predict(model, test, type = "response")
if (any(new)) found[new] <- predict(model, test[new, ], type = "response", exclude = "s(level)")
writeBin(as.vector(found), file.path(arguments[1], "predictions.bin"))

# An example of a method in another language: Rscript mclust.R DATA OUT K
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
data <- as.matrix(read.csv(arguments[1], header = FALSE))
fit <- Mclust(data, G = as.integer(arguments[3]), verbose = FALSE)

write_numbers <- function(name, values) {
  path <- file.path(arguments[2], paste0(name, ".csv"))
  write.table(values, path, sep = ",", row.names = FALSE, col.names = FALSE)
}
write_numbers("labels", fit$classification)
write_numbers("weights", fit$parameters$pro)
write_numbers("means", t(fit$parameters$mean))
# From p x p x K to K matrices, one below the other.
write_numbers("covariances", t(matrix(fit$parameters$variance$sigma, nrow = ncol(data))))

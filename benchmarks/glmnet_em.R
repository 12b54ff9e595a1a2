# The paper's recipe: EM whose M-step is a weighted multinomial fit by glmnet, from one start,
# stopped when the log-EL gains less than 1e-5.
#
# Usage: Rscript glmnet_em.R ROWS.csv GAMMA.csv
# ROWS.csv has no header: the label (-1 if unlabelled), then the features. GAMMA.csv holds the
# start's K rows (alpha, beta); its shares are equal. Prints seconds, EM steps, log-EL and shares.
suppressMessages(library(glmnet))

paths <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.csv(paths[1], header = FALSE))
start <- as.matrix(read.csv(paths[2], header = FALSE))
label <- rows[, 1]
x <- rows[, -1]
extended <- cbind(1, x)
unlabelled <- label < 0
classes <- nrow(start) + 1

em <- function(gamma) {
  gamma <- rbind(0, gamma)
  shares <- rep(1 / classes, classes)
  counts <- outer(label, seq_len(classes) - 1, "==") * 1
  previous <- -Inf
  for (step in 1:5000) {
    terms <- sweep(exp(extended[unlabelled, ] %*% t(gamma)), 2, shares, "*")
    counts[unlabelled, ] <- terms / rowSums(terms)
    shares <- colMeans(counts[unlabelled, ])
    model <- glmnet(x, counts, family = "multinomial", lambda = 0)
    starred <- cbind(as.numeric(model$a0), t(sapply(model$beta, as.numeric)))
    starred <- sweep(starred, 2, starred[1, ])
    totals <- colSums(counts)
    gamma <- starred
    gamma[, 1] <- starred[, 1] - log(totals / totals[1])
    masses <- 1 / (totals[1] * rowSums(exp(extended %*% t(starred))))
    ratios <- extended %*% t(gamma)
    current <- sum(log(nrow(x) * masses)) + sum((counts * ratios)[!unlabelled, ]) +
      sum(log(exp(ratios[unlabelled, ]) %*% shares))
    if (current - previous < 1e-5) break
    previous <- current
  }
  c(step, current, shares)
}

invisible(glmnet(x, as.factor(label), family = "multinomial", lambda = 0)) # load before timing
seconds <- system.time(result <- em(start))[["elapsed"]]
cat(format(c(seconds, result), digits = 12), "\n")

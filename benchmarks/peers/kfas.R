# The models and tasks in KFAS, through its public functions. kfas.py sends one command a line.

suppressPackageStartupMessages(library(KFAS))

# Each model gives an SSModel, `update` to put parameters into it, and for a fit `start` and
# `natural`, which maps the optimiser's unconstrained numbers to parameters. Updates assign to
# the arrays directly, which is faster than the `[<-` method that the manual suggests.

from_matrices <- function(given) {
  y <- matrix(given$y, nrow = dim(given$y)[1])
  P1inf <- diag(c(given$diffuse), length(given$diffuse))
  SSModel(
    y ~ -1 + SSMcustom(Z = given$Z, T = given$T, R = given$R, Q = given$Q, P1 = given$P1,
                       P1inf = P1inf),
    H = given$H
  )
}

diagonal <- function(size) seq(1, size^2, by = size + 1)

variances <- function(given, start) {
  H_from <- c(given$H_from) + 1
  Q_from <- c(given$Q_from) + 1
  in_H <- diagonal(length(H_from))
  in_Q <- diagonal(length(Q_from))
  update <- function(model, theta) {
    model$H[in_H] <- theta[H_from]
    model$Q[in_Q] <- theta[Q_from]
    model
  }
  start <- rep(log(start), length(given$theta))
  list(model = from_matrices(given), update = update, start = start, natural = exp)
}

models <- list(
  structural = function(given) variances(given, var(diff(c(given$y))) / 10),

  dense = function(given) variances(given, 1),

  # The first 13 states undo the differences, and the other 14 hold the moving average.
  airline = function(given) {
    moving <- 14:27
    hankel <- pmin(outer(1:14, 0:13, "+"), 15)
    update <- function(model, theta) {
      weights <- c(1, theta[1], numeric(10), theta[2], theta[1] * theta[2])
      model$R[moving] <- weights
      model$Q[1] <- theta[3]
      model$P1[moving, moving] <- theta[3] * tcrossprod(matrix(c(weights, 0)[hankel], 14))
      model
    }
    start <- c(0, 0, log(var(diff(diff(c(given$y), 12)))))
    natural <- function(x) c(tanh(x[1:2]), exp(x[3]))
    list(model = from_matrices(given), update = update, start = start, natural = natural)
  },

  van = function(given) {
    y <- c(given$y)
    law <- c(given$law)
    model <- SSModel(y ~ law + SSMtrend(1, Q = 1) + SSMseasonal(12), distribution = "poisson")
    update <- function(model, theta) {
      model$Q[1] <- exp(theta)
      model
    }
    list(model = model, update = update, start = c(given$theta), natural = identity)
  },

  alcohol = function(given) {
    y <- given$y
    model <- SSModel(
      y ~ SSMtrend(2, Q = list(diag(4), matrix(0, 4, 4))) +
        SSMcustom(Z = diag(4), T = diag(0, 4), Q = diag(4), P1 = diag(4)),
      distribution = "poisson", u = given$people
    )
    level <- which(attr(model, "eta_types") == "level")
    noise <- which(attr(model, "eta_types") == "custom")
    states <- which(attr(model, "state_types") == "custom")
    upper <- upper.tri(diag(4))
    covariance <- function(theta) {
      root <- diag(exp(theta[1:4]))
      root[upper] <- theta[5:10]
      crossprod(root)
    }
    update <- function(model, theta) {
      model$Q[level, level, 1] <- covariance(theta[1:10])
      model$Q[noise, noise, 1] <- model$P1[states, states] <- covariance(theta[11:20])
      model
    }
    list(model = model, update = update, start = c(given$theta), natural = identity)
  },

  # A list of models, one a series.
  counts = function(given) {
    update <- function(model, theta) {
      model$Q[c(1, 4)] <- theta
      model
    }
    lapply(seq_len(nrow(given$ys)), function(i) {
      y <- given$ys[i, ]
      model <- SSModel(y ~ SSMtrend(1, Q = 1) + SSMseasonal(12, Q = 1), distribution = "poisson")
      list(model = model, update = update, start = log(c(1e-3, 1e-3)), natural = exp)
    })
  }
)

loglik <- function(case, theta, nsim = 0) {
  model <- case$update(case$model, theta)
  if (nsim == 0) return(logLik(model, check.model = FALSE))
  logLik(model, check.model = FALSE, nsim = nsim, antithetics = TRUE, seed = 1)
}

# What fitSSM does, without its check of the model at each step. The bound keeps the line search
# from variances so extreme that the likelihood is meaningless.
maximise <- function(case) {
  objective <- function(x) if (any(abs(x) > 25)) 1e100 else -loglik(case, case$natural(x))
  found <- optim(case$start, objective, method = "BFGS", control = list(maxit = 1000))
  list(theta = case$natural(found$par), loglik = -found$value)
}

# Each task gives a function of no arguments, which is what gets timed.
tasks <- list(
  value = function(case, given, nsim) {
    theta <- c(given$theta)
    function() list(loglik = loglik(case, theta, nsim))
  },

  gradient = function(case, given, nsim) {
    theta <- c(given$theta)
    steps <- 1e-4 * if (identical(case$natural, identity)) rep(1, length(theta)) else abs(theta)
    slope <- function(i) {
      step <- replace(0 * theta, i, steps[i])
      (loglik(case, theta + step, nsim) - loglik(case, theta - step, nsim)) / (2 * steps[i])
    }
    function() {
      list(loglik = loglik(case, theta, nsim), gradient = vapply(seq_along(theta), slope, 0))
    }
  },

  smooth = function(case, given, nsim) {
    theta <- c(given$theta)
    function() {
      model <- case$update(case$model, theta)
      out <- KFS(model, filtering = "none", smoothing = "state", return_model = FALSE)
      list(mean = out$alphahat, cov = out$V)
    }
  },

  fit = function(case, given, nsim) function() maximise(case),

  fit_each = function(case, given, nsim) {
    function() list(loglik = vapply(case, function(one) maximise(one)$loglik, 0))
  }
)

jobs <- list()
answers <- list()

add_job <- function(job) {
  # Arguments are lazy: build the model now, outside the timing.
  invisible(as.list(environment(job)))
  jobs[[length(jobs) + 1]] <<- job
  length(jobs)
}

seconds <- function(number, count) {
  job <- jobs[[number]]
  start <- Sys.time()
  for (i in seq_len(count)) answer <- job()
  elapsed <- as.numeric(Sys.time() - start, units = "secs")
  answers[[number]] <<- answer
  elapsed
}

exchange <- commandArgs(trailingOnly = TRUE)[1]

receive <- function(...) array(readBin(exchange, "double", prod(...)), c(...))

# Means are n x m and covariances m x m x n. Both leave with time changing slowest.
send <- function(x) writeBin(as.double(if (is.matrix(x)) t(x) else x), exchange)

commands <- file("stdin", "r")
while (length(command <- readLines(commands, 1))) {
  suppressWarnings(eval(parse(text = command)))
  cat("done\n")
  flush(stdout())
}

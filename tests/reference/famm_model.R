# The model of fdalab.famm in mgcv's terms, for famm.R and benchmarks/famm.py.
suppressMessages(library(mgcv))

# bs = "ops": P-splines made orthonormal on the grid, so that the ridge penalty which ti() adds
# for a random-effect margin is the sum of squares of the random function itself.
smooth.construct.ops.smooth.spec <- function(object, data, knots) {
  class(object) <- "ps.smooth.spec"
  object <- smooth.construct(object, data, knots)
  object$rotate <- solve(chol(crossprod(object$X[!duplicated(data[[object$term]]), ])))
  object$X <- object$X %*% object$rotate
  object$S[[1]] <- t(object$rotate) %*% object$S[[1]] %*% object$rotate
  class(object) <- "ops.smooth"
  object
}
Predict.matrix.ops.smooth <- function(object, data) {
  mgcv:::Predict.matrix.pspline.smooth(object, data) %*% object$rotate
}

# One row for each observed value. The covariate is centred over the curves, as in fdalab.famm.
stack_curves <- function(y, x, id, grid, session = 1) {
  s <- rep(grid, each = nrow(y))
  data.frame(
    y = c(y), s = s, s_id = s, s_session = s, s_curve = s, x = x - mean(x),
    id = factor(id), session = factor(paste(id, session)), curve = factor(seq_len(nrow(y)))
  )[!is.na(c(y)), ]
}

# The penalties identify the random functions, so they take no constraint: mc = FALSE stops mgcv
# from centring them, and a copy of the position for each group stops it from dropping columns.
random_term <- function(group, size, by = "NA", margin = "ops") {
  sprintf(
    "ti(%s, s_%s, by = %s, bs = c('re', '%s'), k = c(5, %d), m = list(NA, c(2, 1)), np = %s,
        mc = c(FALSE, FALSE))",
    group, group, by, margin, size, margin != "ops"
  )
}

famm_formula <- function(random, size, intercept_size) {
  fixed <- c(
    sprintf("s(s, bs = 'ps', k = %d, m = c(2, 1))", intercept_size),
    sprintf("s(s, by = x, bs = 'ps', k = %d, m = c(2, 1))", size)
  )
  reformulate(c(fixed, random), "y")
}

# Estimates and Bayesian standard errors (location, term) of the intercept at x = 0 and the slope.
coefficient_curves <- function(fit, long, grid, centre) {
  rows <- function(x) {
    new <- long[rep(1, length(grid)), ]
    new$s <- grid
    new$x <- x
    design <- predict(fit, new, type = "lpmatrix")
    design[, grepl("^ti", colnames(design))] <- 0
    design
  }
  maps <- list(rows(-centre), rows(1) - rows(0))
  list(
    estimate = sapply(maps, function(map) unname(drop(map %*% coef(fit)))),
    se = sapply(maps, function(map) unname(sqrt(rowSums((map %*% fit$Vp) * map))))
  )
}

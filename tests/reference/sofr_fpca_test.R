# The test of Ma et al. (2018) in lme4 and RLRsim, for a table with id, y, z and scores a1, a2, ...

# Section 4.1: rotate each subject's rows, so that the tied slopes become one slope on `d`.
rotate <- function(table) {
  scores <- grep("^a[0-9]+$", names(table))
  k <- length(scores)
  do.call(rbind, lapply(split(table, table$id), function(own) {
    a <- as.matrix(own[scores])
    parts <- svd(a, nu = nrow(a))
    turned <- crossprod(parts$u, cbind(y = own$y, one = 1, z = own$z, a))
    d <- c(parts$d, rep(0, nrow(a)))[seq_len(nrow(a))]
    data.frame(turned, id = own$id, d = d, cell = paste(own$id, pmin(seq_along(d), k)))
  }))
}

three_fits_and_test <- function(turned, draws = 10000, control = lme4::lmerControl()) {
  fixed <- paste(c("y ~ 0 + one + z", grep("^a[0-9]+$", names(turned), value = TRUE)),
                 collapse = " + ")
  fit <- function(random) {
    suppressMessages(lme4::lmer(as.formula(paste(fixed, "+", random)), turned, control = control))
  }
  full <- fit("(0 + z | id) + (0 + d | cell)")
  null <- fit("(0 + z | id)")
  test <- suppressMessages(RLRsim::exactRLRT(fit("(0 + d | cell)"), full, null, nsim = draws))
  list(full = full, null = null, statistic = unname(test$statistic), pvalue = test$p.value)
}

# Regenerates famm.json, simulated curves and their fits by mgcv. From the repository root:
#   Rscript tests/reference/famm.R
source("tests/reference/famm_model.R")
set.seed(1)
grid <- seq(0, 1, length.out = 20)
id <- rep(1:10, c(1, 2, 3, 3, 3, 4, 4, 2, 3, 3))
session <- sequence(table(id)) %/% 3
x <- round(rnorm(length(id), 0.5), 3)
shapes <- rbind(1, sin(2 * pi * grid), cos(2 * pi * grid) / 2, sin(3 * pi * grid) / 2)
wiggles <- function(group, sd) {
  codes <- as.integer(factor(group))
  (matrix(rnorm(max(codes) * 4, sd = sd), ncol = 4) %*% shapes)[codes, ]
}
y <- outer(rep(1, length(id)), cos(3 * grid)) + outer(x, dnorm(grid, 0.6, 0.15) / 2) +
  wiggles(id, 0.5) + x * wiggles(id, 0.25) + wiggles(paste(id, session), 0.2) +
  wiggles(seq_along(id), 0.15) + rnorm(length(id) * length(grid), sd = 0.3)
y <- round(y, 3)
gappy <- replace(y, sample(length(y), 70), NA)

size <- 6
subject <- random_term("id", size)
slope <- random_term("id", size, by = "x")
residual <- random_term("curve", size)
cases <- list(
  intercept = list(y, subject),
  slope = list(y, c(subject, slope)),
  residual = list(y, c(subject, slope, residual)),
  nested = list(y, c(subject, random_term("session", size))),
  gaps = list(gappy, c(subject, slope, residual)),
  plain_margin = list(y, random_term("id", size, margin = "ps"))
)
fits <- lapply(cases, function(case) {
  long <- stack_curves(case[[1]], x, id, grid, session)
  fit <- bam(famm_formula(case[[2]], size, 9), data = long, method = "fREML")
  c(coefficient_curves(fit, long, grid, mean(x)), list(noise = fit$sig2, fitted = head(fitted(fit), 56)))
})
jsonlite::write_json(
  list(mgcv = format(packageVersion("mgcv")), id = id, session = session, x = x, y = y,
       gappy = gappy, fits = fits),
  "tests/reference/famm.json", digits = I(7), auto_unbox = TRUE, na = "null"
)

# Writes matrix.rds, list.rds and tables.rda, with the made-up numbers of test_other_tools.py.
row <- 0:35
levels <- c("placebo", "low", "high")
y <- sin(outer(row + 1, (1:8)^2)) + row %% 3 + sin(row %/% 6)
y[3, 4] <- NA
plain <- data.frame(
  id = row %/% 6L, x = ifelse(row == 5, NA, cos(row^2)), arm = factor(levels[row %% 3 + 1], levels),
  visit = c(NA, row[-1] %% 6L), note = c(NA, rep("fine", 35)), y = I(y)
)
saveRDS(plain, "matrix.rds")

named <- plain
colnames(y) <- paste0("y_", (1:8) / 2)
named$y <- y
saveRDS(list(first = plain, named = named), "list.rds", ascii = TRUE, compress = "gzip")
other <- data.frame(a = 1:3)
save(named, other, file = "tables.rda", compress = "xz")

# Cox models of survival's pbc and lung, imputed by smcfcs. It writes the data and the pooled figures to a folder.
suppressMessages({library(survival); library(smcfcs)})
folder <- commandArgs(TRUE)[1]
set.seed(1)

pooled <- function(name, table, methods, sets = 30) {
  write.csv(table, file.path(folder, paste0(name, ".csv")), row.names = FALSE, na = "")
  text <- paste("Surv(time, dead) ~", paste(names(table)[-(1:2)], collapse = " + "))
  capture.output(imputed <- smcfcs(table, "coxph", text, c("", "", methods), m = sets, numit = 5))
  fits <- lapply(imputed$impDatasets, function(own) coxph(as.formula(text), own, ties = "breslow"))
  between <- apply(sapply(fits, coef), 1, var)
  within <- rowMeans(sapply(fits, function(fit) diag(vcov(fit))))
  data.frame(data = name, term = names(between), smcfcs = rowMeans(sapply(fits, coef)),
             smcfcs_se = sqrt(within + (1 + 1 / sets) * between), smcfcs_mcse = sqrt(between / sets))
}

liver <- with(pbc, data.frame(time, dead = 1 * (status == 2), age, log_bili = log(bili), albumin,
                              log_copper = log(copper), hepato))
cancer <- with(lung, data.frame(time, dead = status - 1, age, sex, wt.loss, meal.cal))
write.csv(rbind(pooled("pbc", liver, c("", "", "", "norm", "logreg")), pooled("lung", cancer, c("", "", "norm", "norm"))),
          file.path(folder, "smcfcs.csv"), row.names = FALSE)

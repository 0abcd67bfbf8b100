library(testthat)
library(sitefit)

test_check("sitefit")

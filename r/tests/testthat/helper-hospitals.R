# Real sites on loopback, set up and run with the commands that a hospital uses.

steward <- function(site, ...) {
  arguments <- c("--home", site$home, ...)
  processx::run(beside_command("sitefit-site"), arguments, encoding = "UTF-8")$stdout
}

is_listening <- function(port) {
  connection <- try(suppressWarnings(socketConnection("127.0.0.1", port, timeout = 2)), TRUE)
  if (inherits(connection, "connection")) close(connection)
  !inherits(connection, "try-error")
}

# Below those that the system hands out.
free_ports <- function(count) {
  first <- 20000 + Sys.getpid() %% 100 * 100
  utils::head(Filter(Negate(is_listening), first + 1:20), count)
}

local_hospitals <- function(data, master_card, folder, environment = parent.frame()) {
  ports <- matrix(free_ports(2 * length(data)), 2, dimnames = list(NULL, names(data)))
  sites <- lapply(stats::setNames(nm = names(data)), function(name) {
    site <- list(home = file.path(folder, name), card = file.path(folder, paste0(name, ".json")))
    places <- paste0(c("https://", ""), "127.0.0.1:", ports[, name])
    steward(site, "init", "--name", name, "--url", places[1], "--console", places[2])
    serve <- c("--home", site$home, "serve")
    site$process <- processx::process$new(beside_command("sitefit-site"), serve)
    withr::defer(stop_hospital(site), environment)
    site
  })
  for (name in names(sites)) {
    file <- file.path(folder, paste0(name, ".csv"))
    utils::write.csv(data[[name]], file, row.names = FALSE)
    stopifnot(wait_until(function() is_listening(ports[1, name])))
    steward(sites[[name]], "master", "add", master_card)
    steward(sites[[name]], "source", "add", "registry", file)
    writeLines(steward(sites[[name]], "card"), sites[[name]]$card)
  }
  sites
}

stop_hospital <- function(site) {
  site$process$signal(tools::SIGTERM)
  site$process$wait(20000)
  site$process$kill()
}

"""One function for each route. Each runs in a thread, once `web.guard` has let it."""

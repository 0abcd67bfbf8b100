"""One function for each route. Each runs in a thread, once `dispatch` has checked its user."""

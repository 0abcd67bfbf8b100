"""From an HTTP request to a page: the route table, its checks, forms and templates."""

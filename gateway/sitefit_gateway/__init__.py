"""The only part of a site on the outside network: proxy, access state and audit log. Private."""

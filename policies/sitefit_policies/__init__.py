"""What a site allows: settings, routes, outbound hosts, disclosure rules. Private."""

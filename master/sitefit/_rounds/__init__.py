"""The master's part in a run. It only carries replies between sites, and never chooses a query."""

"""The sandboxed compute processes: what runs in them, and how the worker keeps them."""

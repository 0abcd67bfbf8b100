"""Reading a site's data. `reading` is the way in; adapters load only when used."""

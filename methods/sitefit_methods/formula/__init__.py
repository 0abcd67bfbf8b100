"""R formulas as data: parsed to a closed syntax tree, checked, and only then evaluated."""

"""A cascade of pump stages with basins, and canal reaches with gates."""

"""What a solve produces: the plan, its accounts and the record of the search."""

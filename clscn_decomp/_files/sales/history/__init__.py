"""From a user's file to sales series: `grid`, `layout`, `records`, then `series` on a `calendar`."""

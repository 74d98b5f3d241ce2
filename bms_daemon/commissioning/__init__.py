"""Jobs on a real installation that are done once, by hand."""

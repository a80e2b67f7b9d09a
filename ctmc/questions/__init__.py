"""Questions about time: laws and curves at times, hitting problems, passage and sojourn times."""

"""Direct methods that never subtract: dense, by levels, and by nested dissection."""

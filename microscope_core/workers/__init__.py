"""Jobs in other processes, and the true cause when those fail."""

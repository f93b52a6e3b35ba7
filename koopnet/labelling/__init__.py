"""The loop that every command shares: predict, choose and label, until a tolerance is met."""

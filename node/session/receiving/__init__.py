"""What a receiver or a relay does with its transfer."""

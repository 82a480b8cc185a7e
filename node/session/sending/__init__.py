"""What a sender does with its transfer."""

"""What a user describes: a network, its parts and its protocol."""
